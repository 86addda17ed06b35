"""Compiles the CUDA kernels with NVRTC and CuPy's flags, and prints their time and resources.

    python benchmarks/cuda_resources.py

It needs no GPU, only g++ and pip install ".[cuda-checks]".
"""

import re
import sys
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from gpusdp import generators, solve
from gpusdp._backend.cupy import backend as cuda
from gpusdp._backend.cupy.compiling import COMPILE_OPTIONS
from gpusdp._backend.kernels.sources import cuda_source
from gpusdp._backend.precision import DOUBLE_DOUBLE
from gpusdp._plan import gpu

ARCHITECTURES = ("sm_75", "sm_80", "sm_90", "sm_120")
JOBS = {  # a sample of each job, and its options
    "small": (lambda: generators.random_lmi(10, [5] * 5, batch=8), {}),
    "medium": (lambda: generators.random_lmi(20, [10] * 10, batch=8), {}),
    "orders 20 and 16": (lambda: generators.random_lmi(20, [20, 16], batch=8), {}),
    "orders 5, 4, 3 and 1": (lambda: generators.random_lmi(20, [5, 4, 3, 1], batch=8), {}),
    "order 100": (lambda: generators.random_lmi(30, [100], batch=2), {}),
    "small, by SDP-CUT": (lambda: generators.random_lmi(10, [5] * 5, batch=8), {"method": "cut"}),
}


class Resources(NamedTuple):
    seconds: float  # of processor time, to compile
    registers: int
    stack_bytes: int  # the largest frame
    spilled_bytes: int  # in all functions


@cache
def nvrtc_and_options():
    """Imports the real CuPy once, so that a test double may take its place afterwards."""
    from cupy._core.core import assemble_cupy_compiler_options
    from cupy.cuda import nvrtc

    options = [*assemble_cupy_compiler_options(COMPILE_OPTIONS), "-ftz=true"]
    return nvrtc, [*options, "--device-as-default-execution-space", "--ptxas-options=-v"]


def compiled(source, architecture):
    """Returns the cubin, or the PTX for a virtual architecture, and the assembler's report."""
    nvrtc, options = nvrtc_and_options()
    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*options, f"-arch={architecture}"])
        output = nvrtc.getCUBIN if architecture.startswith("sm_") else nvrtc.getPTX
        return output(program), nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError:
        raise RuntimeError(nvrtc.getProgramLog(program)) from None
    finally:
        nvrtc.destroyProgram(program)


@cache
def resources_of(source, architecture):
    started = time.process_time()
    cubin, report = compiled(source, architecture)
    assert cubin.startswith(b"\x7fELF") and b"run_program" in cubin

    def numbers(pattern):
        return [int(number) for number in re.findall(pattern, report)]

    return Resources(
        time.process_time() - started,
        max(numbers(r"Used (\d+) registers")),
        max(numbers(r"(\d+) bytes (?:stack frame|cumulative stack)")),
        sum(numbers(r"(\d+) bytes spill stores")),
    )


def specialised_sources(problem, **options):
    """Returns the kernels that a million such problems would get. The double must be in place."""
    sources, backend, load = [], gpu.GpuLayout.backend, cuda._loaded

    def for_a_million(layout, size, cpu, way=None):
        found = backend(layout, 10**6, None, way)[0]
        if found.limits.specialised_from < 10**6:
            found.limits = found.limits._replace(specialised_from=(size + 1) // 2)
        return found, size

    def record(cupy, card, source):  # for a specialised kernel it returns None, so none runs
        return (
            sources.append(source) if "#define SPECIALISED" in source else load(cupy, card, source)
        )

    with (
        mock.patch.object(gpu.GpuLayout, "backend", for_a_million),
        mock.patch.object(cuda, "_loaded", record),
    ):
        solve(problem, backend="cupy", **options)
    return [*dict.fromkeys(sources)]


def main():
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from benchmarks.common import heading, row
    from tests.backend.cupy import double

    nvrtc_and_options()
    builds = {"interpreter": [cuda_source()], "in double-double": [cuda_source(DOUBLE_DOUBLE)]}
    with mock.patch.dict(sys.modules, cupy=double.make_module(), **double.CUPYX):
        builds |= {name: specialised_sources(make(), **own) for name, (make, own) in JOBS.items()}
    columns = "Kernels", "Seconds", "Registers", "Stack bytes", "Spilled bytes"
    heading("A first solve compiles the interpreter, and its job's row", "Build", "For", *columns)
    for name, sources in builds.items():
        for architecture in ARCHITECTURES:
            found = [resources_of(source, architecture) for source in sources]
            seconds, *others = zip(*found, strict=True)
            row(name, architecture, len(sources), f"{sum(seconds):.0f}", *map(max, others))


if __name__ == "__main__":
    main()
