"""Compiles the CUDA kernels with NVRTC and CuPy's flags, and prints what one thread needs.

    python benchmarks/cuda_resources.py

It needs no GPU, only pip install ".[cuda-checks]".
"""

import re

import numpy as np

from gpusdp import generators, solve
from gpusdp._backend.compiler import backend as lanes
from gpusdp._backend.cupy.compiling import COMPILE_OPTIONS
from gpusdp._backend.kernels.sources import cuda_source
from gpusdp._backend.precision import DOUBLE, DOUBLE_DOUBLE

ARCHITECTURES = ("sm_75", "sm_80", "sm_90", "sm_120")


def compiled(source, architecture):
    """Returns the cubin, or the PTX for a virtual architecture, and the assembler's report."""
    from cupy._core.core import assemble_cupy_compiler_options
    from cupy.cuda import nvrtc

    options = [*assemble_cupy_compiler_options(COMPILE_OPTIONS), "-ftz=true"]
    options += [
        "--device-as-default-execution-space",
        f"-arch={architecture}",
        "--ptxas-options=-v",
    ]
    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, options)
        output = nvrtc.getCUBIN if architecture.startswith("sm_") else nvrtc.getPTX
        return output(program), nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError:
        raise RuntimeError(nvrtc.getProgramLog(program)) from None
    finally:
        nvrtc.destroyProgram(program)


def compile_for(architecture, precision=DOUBLE):
    return compiled(cuda_source(precision), architecture)


def resources(report):
    """Returns the registers, the largest stack frame, and the bytes that all functions spill."""

    def numbers(pattern):
        return [int(number) for number in re.findall(pattern, report)]

    stack = numbers(r"(\d+) bytes (?:stack frame|cumulative stack)")
    return (
        max(numbers(r"Used (\d+) registers")),
        max(stack),
        sum(numbers(r"(\d+) bytes spill stores")),
    )


def workspace_bytes(order):
    """Returns the size of one thread's workspace, for 10 variables and one dense real block."""
    lanes._programs.clear()
    solve(generators.random_lmi(10, [order], batch=16), backend="numpy", threads=1, chunk_size=16)
    return 8 * max(program.cells for program, _ in lanes._programs.values())


if __name__ == "__main__":
    print("| Architecture | Registers | Stack bytes | Spilled bytes |\n|---|---|---|---|")
    for name in ARCHITECTURES:
        print(f"| {name} |", " | ".join(map(str, resources(compile_for(name)[1]))), "|")
    doubled = resources(compile_for("sm_80", precision=DOUBLE_DOUBLE)[1])
    print("| sm_80, double-double |", " | ".join(map(str, doubled)), "|")
    orders = (2, 4, 8, 16, 32, 64)
    print("\n| Block order |", " | ".join(map(str, orders)), "|\n|---|" + "---|" * len(orders))
    print(
        "| Workspace, kB |",
        " | ".join(f"{np.ceil(workspace_bytes(m) / 1e3):.0f}" for m in orders),
        "|",
    )
