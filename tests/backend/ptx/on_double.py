"""Runs the CuPy double's kernels from their PTX, in place of the host build."""

from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import numpy as np

from benchmarks.cuda_resources import nvrtc_and_options
from gpusdp._backend.compiler.program import Program
from gpusdp._backend.cupy.backend import CudaTeams
from tests.backend.cupy import double, raw_module

from . import device


class Launch(NamedTuple):
    function: str  # the name of the traced function
    program: Program
    source: str
    counts: device.Counts


@contextmanager
def executing_ptx():
    """Yields the list of launches so far. The real CuPy must be importable at the first call."""
    nvrtc_and_options()
    launches, current, launch = [], {}, CudaTeams.launch

    def launch_with_known_arrays(backend, key, program, count, arrays):
        current.update(name=key[0].__name__, program=program, arrays=[*map(double._unwrap, arrays)])
        launch(backend, key, program, count, arrays)

    def execute(kernel, blocks, threads, arguments, shared_bytes):
        arguments = [*map(double._unwrap, arguments)]
        # On a GPU, an array starts at the start of a sector.
        size = arguments[raw_module.WORKSPACE].size
        room = np.empty(size + device.SECTOR_BYTES // 8)
        arguments[raw_module.WORKSPACE] = room[-room.ctypes.data % device.SECTOR_BYTES // 8 :][
            :size
        ]
        unwritten = [arguments[raw_module.WORKSPACE]]
        counts = device.load(kernel._source, "run_program").launch(
            blocks, threads, arguments, unwritten, current["arrays"], shared_bytes
        )
        launches.append(Launch(current["name"], current["program"], kernel._source, counts))

    with (
        mock.patch.object(CudaTeams, "launch", launch_with_known_arrays),
        mock.patch.object(raw_module.RawKernel, "_execute", execute),
    ):
        yield launches
