"""Compiles CUDA source to PTX with NVRTC, and launches its kernels on machine.cpp."""

import ctypes
import subprocess
import tempfile
import threading
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.cuda_resources import compiled
from tests.backend.cupy.host_kernels import COMPILER

from .assembler import assemble
from .parser import parse

ARCHITECTURE = "compute_90"  # a virtual one, so that NVRTC stops at PTX
SECTOR_BYTES = 32
_one_at_a_time = threading.Lock()  # the machine's state is static


class Fault(RuntimeError):
    """The kernel did something that could hang a GPU, or make it compute nonsense."""


class Counts(NamedTuple):
    """The work of one launch. The first five are totals over its warps.

    The last three are the longest chain in the slowest block, where a barrier waits for every warp.
    """

    instructions: int  # a division or a root counts as the several that ptxas makes of it
    fp64: int  # instructions on the double-precision unit
    shared_passes: int  # accesses of shared memory, each repeated for its bank conflicts
    sectors: int  # of 32 bytes, read from or written to device memory
    barriers: int  # of a warp or of a block
    path_instructions: int
    path_barriers: int
    trips: int  # to device memory, one after another


class _Job(ctypes.Structure):
    _pointers = "code opcodes initial_registers initial_local arrays"
    _sizes = "opcode_count register_count array_count entry local_bytes shared_bytes blocks threads"
    _fields_ = (
        *((name, ctypes.c_void_p) for name in _pointers.split()),
        *((name, ctypes.c_int64) for name in _sizes.split()),
    )


@cache
def _machine():
    flags = ["-std=c++17", "-O2", "-fwrapv", "-ffp-contract=off", "-shared", "-fPIC", "-w"]
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("machine.cpp"), Path(folder) / "machine.so"
        subprocess.run([COMPILER, *flags, source, "-o", library], check=True)
        run_grid = ctypes.CDLL(str(library)).run_grid
    run_grid.restype = ctypes.c_char_p
    return run_grid


@cache
def _module(source):
    return parse(compiled(source, ARCHITECTURE)[0].decode())


@cache
def load(source, name):
    return Kernel(assemble(_module(source), name))


class Kernel:
    def __init__(self, program):
        self.program = program
        self._opcodes = (ctypes.c_char_p * len(program.opcodes))(*map(str.encode, program.opcodes))

    def _local_memory(self, arguments):
        """Returns a thread's local memory with the arguments in it. An array gives its address."""
        local = np.zeros(self.program.local_bytes, np.uint8)
        for (offset, size), value in zip(self.program.parameters, arguments, strict=True):
            value = np.uint64(value.ctypes.data) if isinstance(value, np.ndarray) else value
            if value.nbytes != size:
                raise Fault(f"an argument has {value.nbytes} bytes, but its parameter has {size}")
            local[offset : offset + size] = np.frombuffer(value.tobytes(), np.uint8)
        return local

    def launch(self, blocks, threads, arguments, unwritten=(), reachable=(), shared_bytes=0):
        """Runs the kernel on NumPy arrays and scalars, and returns its `Counts`.

        It may touch only the arrays among `arguments`, and those that are `reachable` by addresses
        stored in them. It must write an array that is `unwritten` before it reads it.
        """
        arrays = [a for a in (*arguments, *reachable) if isinstance(a, np.ndarray)]
        assert all(array.flags.c_contiguous for array in arrays)
        regions = [(a.ctypes.data, a.nbytes, all(a is not u for u in unwritten)) for a in arrays]
        program, regions = self.program, np.array(regions, np.uint64)
        local, counts = self._local_memory(arguments), np.zeros(len(Counts._fields), np.uint64)
        job = _Job(
            program.instructions.ctypes.data,
            ctypes.addressof(self._opcodes),
            *(array.ctypes.data for array in (program.initial_registers, local, regions)),
            *map(len, (program.opcodes, program.initial_registers, regions)),
            program.entry,
            program.local_bytes,
            program.shared_bytes + shared_bytes,
            blocks,
            threads,
        )
        with _one_at_a_time:
            fault = _machine()(ctypes.byref(job), ctypes.c_void_p(counts.ctypes.data))
        if fault:
            what, _, place = fault.decode().partition(", before instruction ")
            within = [name for name, first in program.functions.items() if first < int(place or 0)]
            raise Fault(", in ".join([what, *within[-1:]]))
        return Counts(*counts.tolist())
