"""Executes NVRTC's PTX on a CPU, and checks it for faults that a GPU might hide.

    parser.py      PTX text to functions and statements
    assembler.py   statements to a flat program, with the points where diverged threads rejoin
    device.py      compiles, loads and launches a kernel
    machine.cpp    warps, barriers, votes and shuffles; with arithmetic.h and memory.h

It does not cover ptxas, the driver, or CuPy's own kernels and libraries. It checks bounds against
a whole array, and against a block's whole shared memory, and not against the parts of either.
"""
