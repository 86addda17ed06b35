"""Builds the kernels once per instruction set. Without a compiler the package installs anyway."""

import copy
import os
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

FLAGS = ["-std=c++17", "-O2", "-ftree-vectorize", "-g0", "-fno-math-errno", "-ffp-contract=fast"]
FLAGS += ["-fno-strict-aliasing", "-fno-trapping-math", "-fno-wrapv", "-pthread"]
# A CPU predicts far more branches than indirect jumps, and a traced program has hundreds of them.
FLAGS += ["-fno-jump-tables"]
FLAGS += ["-fno-builtin"]  # a short loop must not become a call of memcpy or memset
BUILDS = {"baseline": []}
if sysconfig.get_platform().endswith("x86_64"):
    BUILDS["baseline"] = ["-O1"]  # few processors need it, and this halves its time to build
    BUILDS["avx2"] = ["-mavx2", "-mfma"]
    BUILDS["avx512"] = ["-mavx512f", "-mavx512dq", "-mfma"]
# The baseline build detects which other builds the processor can run, so it is always included.
if wanted := os.environ.get("GPUSDP_BUILDS"):
    BUILDS = {name: BUILDS[name] for name in BUILDS if name in ["baseline", *wanted.split(",")]}
# One binary serves every later Python, but free-threaded builds have no such stable ABI.
IS_STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")
ABI_MACROS = [("Py_LIMITED_API", "0x030E0000")] if IS_STABLE_ABI else []


class SeparateBuilds(build_ext):
    """Gives each build its own folder for object files, since they share one source file."""

    def finalize_options(self):
        super().finalize_options()
        self.parallel = self.parallel or len(BUILDS)  # even on two cores, to balance the load

    def build_extension(self, ext):
        own = copy.copy(self)
        own.build_temp = os.path.join(self.build_temp, ext.name)
        try:
            build_ext.build_extension(own, ext)
        except Exception:
            print(
                f"gpusdp: {ext.name} did not compile; `gpusdp info` says what runs", file=sys.stderr
            )
            raise


setup(
    cmdclass={"build_ext": SeparateBuilds},
    options={"bdist_wheel": {"py_limited_api": "cp314"}} if IS_STABLE_ABI else {},
    ext_modules=[
        Extension(
            f"gpusdp._backend.kernels._{name}",
            sources=["gpusdp/_backend/kernels/cpu/module.cpp"],
            depends=sorted(
                path.as_posix() for path in Path("gpusdp/_backend/kernels").rglob("*.h")
            ),
            include_dirs=["gpusdp/_backend/kernels"],
            define_macros=[("MODULE", f"_{name}"), *ABI_MACROS],
            extra_compile_args=FLAGS + flags,
            extra_link_args=["-pthread"],
            py_limited_api=IS_STABLE_ABI,
            optional=True,
        )
        for name, flags in BUILDS.items()
    ],
)
