"""The backend that runs the kernels on a CPU. A program runs without holding the GIL."""

import math
import threading
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from gpusdp._backend.compiler.backend import LaneBackend
from gpusdp._backend.compiler.program import Program
from gpusdp._backend.interface import OuterProduct
from gpusdp._backend.kernels import Build
from gpusdp._backend.precision import DOUBLE, PRECISIONS, Precision
from gpusdp._backend.threads.blas_gate import in_blas
from gpusdp._backend.threads.halting import StopFlags, must_be_interruptible, run_interruptibly
from gpusdp._backend.threads.team import share
from gpusdp._backend.trees import Array

# Several lane groups run a program together, if their workspaces fill under half of a cache.
MOST_GROUPS, GROUPS_BYTES = 4, 4e5  # MOST_GROUPS must match cpu/lanes.h
CACHE_LINE = 64
# A main loop over this many cells, summed over its problems, takes about 10 ms. From there on, it
# is worth starting a thread so that the launch can be interrupted.
LONG_LAUNCH_CELLS, EXTENDED_SLOWDOWN = 3e5, 10

# In the order of enum Routine in cpu/library.h.
ROUTINES = (
    *("dgemm", "zgemm", "dtrmm", "ztrmm", "dtrsm", "ztrsm", "dsyrk", "zherk"),
    *("dpotrf", "zpotrf", "dtrtri", "ztrtri", "dtrmv", "ztrmv", "dsymv", "zhemv"),
    *("dsytrd", "zhetrd", "dgemv", "dtrsv", "dsyevd", "zheevd", "dstev"),
)


@cache
def _connect_library(build: Build) -> bool:
    """Hands the kernels SciPy's BLAS and LAPACK, unless those take wider integers than int."""
    exported = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    if "(char *, char *, int *" not in repr(exported["dgemm"]):
        return False
    build.module.use_library(tuple(exported[name] for name in ROUTINES))
    return True


def _real_rows(array: np.ndarray, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Returns the array as one contiguous row of doubles per problem, as a view if possible."""
    rows = np.broadcast_to(array.astype(dtype, copy=False), shape).reshape(shape[0], -1)
    return (rows if rows[0].flags.c_contiguous else rows.copy()).view(float)


class CpuKernels(LaneBackend):
    """Runs one problem per SIMD lane or, given `threads`, one at a time with BLAS and LAPACK."""

    # Bursts can be long: the kernels drop finished problems, and `StopFlags` can end a launch.
    # This limit bounds the launches that are too short to be interrupted.
    burst, ends_bursts_early = 300, True
    factors_sparsely = True

    def __init__(self, build: Build, threads: int = 0, precision: Precision = DOUBLE) -> None:
        library = " and LAPACK" if threads and _connect_library(build) else ""
        super().__init__(np, f"numpy with {build.name} kernels{library}", "cpu")
        self.build, self.threads, self._local = build, threads, threading.local()
        self.precision = precision
        if precision.has_low_part:  # these kernels leave finished problems to the main loop
            self.burst = LaneBackend.burst

    def with_precision(self, precision: Precision, size: int) -> CpuKernels:
        """Avoids lanes for one problem: without BLAS, a group takes as long as about two."""
        if precision == self.precision:
            return self
        threads = self.threads or int(size == 1)
        return self.cached((precision, threads), lambda: CpuKernels(self.build, threads, precision))

    def launch(self, key: Hashable, program: Program, count: int, arrays: list[Array]) -> None:
        cells = program.cells | 1  # an odd size keeps the groups out of each other's cache sets
        width = 1 if self.threads else self.build.lanes
        doubles = cells * width * self.precision.size // 8
        is_extended = self.precision.has_low_part
        together, workspaces = 1, 1
        if not self.threads and not is_extended:
            fitting = max(1, int(GROUPS_BYTES / (8 * doubles)))
            together = min(MOST_GROUPS, fitting, math.ceil(count / width))
            workspaces = together + 1  # regrouping.h keeps one group waiting
        stop_flags = StopFlags(None if program.switch_slot is None else arrays[program.switch_slot])

        def run(workspace: np.ndarray | None = None) -> None:
            fixed = program.code, program.tables, program.constants, stop_flags.claimed
            workspace = self._workspace(workspaces * doubles) if workspace is None else workspace
            sizes = count, cells, together, self.threads
            self.build.module.run(
                *sizes, PRECISIONS.index(self.precision), (*fixed, workspace, *arrays)
            )

        helpers = run if count > together * width else None
        work = max(count, width) * cells * (EXTENDED_SLOWDOWN if is_extended else 1)
        if program.switch_slot is None or work < LONG_LAUNCH_CELLS:
            share(run, helpers, stop_flags.abandon)
            return
        supervised = partial(self._supervised, run, stop_flags, workspaces * doubles)
        with in_blas(self.threads > 0 and not is_extended, stop_flags.end_burst):
            share(supervised if must_be_interruptible() else run, helpers, stop_flags.abandon)

    def _supervised(
        self, run: Callable[[np.ndarray], None], stop_flags: StopFlags, doubles: int
    ) -> None:
        """Runs the launch in another thread, on this thread's workspace."""
        try:
            run_interruptibly(partial(run, self._workspace(doubles)), stop_flags)
        except BaseException:  # after a second Ctrl-C, the launch may still be writing there
            self._local.workspace = ()
            raise

    def outer_sums(self, terms: Sequence[OuterProduct], target: np.ndarray | None) -> Array:
        """Writes straight into `target`, which is as large as the problem and costly to copy."""
        if target is None or not target.size:
            return super().outer_sums(terms, None)
        if not target.flags.c_contiguous:
            raise ValueError("the target of outer products must be contiguous")
        (size, n, *shape), rows = target.shape, []
        for vector, array in terms:
            rows += [
                _real_rows(vector, (size, n), float),
                _real_rows(array, (size, *shape), target.dtype),
            ]
        self.build.module.outer_sums((*rows, target.reshape(size, -1).view(float)))
        return target

    def _workspace(self, doubles: int) -> np.ndarray:
        """Returns this thread's reusable workspace, aligned to a cache line."""
        if len(getattr(self._local, "workspace", ())) < doubles:
            self._local.workspace = ()  # so that the old one is freed first
            whole = np.empty(doubles + CACHE_LINE // 8)
            self._local.workspace = whole[-whole.ctypes.data % CACHE_LINE // 8 :]
        return self._local.workspace[:doubles]
