"""Backends that run a whole function as one program of kernels, one problem to a lane."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from .._kernels import Build
from .portable import Backend
from .tracing.tape import Program
from .tracing.tracer import trace
from .trees import Array, Tree, flatten, map_arrays

PROGRAMS_KEPT = 256
_programs: OrderedDict[Hashable, tuple[Program, Any]] = OrderedDict()
_programs_lock = threading.Lock()


def _program(key: Hashable, function: Callable[..., Any], arguments: Any) -> tuple[Program, Any]:
    with _programs_lock:
        if key not in _programs:
            _programs[key] = trace(function, arguments)
            if len(_programs) > PROGRAMS_KEPT:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
        return _programs[key]


class LaneBackend(Backend):
    """`call` traces its function once for each shape; other operations stay portable."""

    burst = 24  # most problems finish in one, so their state never leaves the cache

    def call(self, function: Callable[..., Tree], *arguments: Any) -> Tree:
        arrays: list[Array] = []
        key = (function, flatten(arguments, arrays))
        program, outputs = _program(key, function, arguments)
        count = max(array.shape[0] for array in arrays)
        arrays = [self.xp.ascontiguousarray(array) for array in arrays]

        def allocate(output: Any) -> Array:
            arrays.append(self.xp.empty((count, *output.shape[1:]), dtype=output.dtype))
            return arrays[-1]

        result = map_arrays(allocate, outputs)
        self.launch(key, program, count, arrays)
        return result

    def launch(self, key: Hashable, program: Program, count: int, arrays: list[Array]) -> None:
        """Runs the program on `count` problems, given its contiguous inputs and outputs."""
        raise NotImplementedError

    def merge_dense(self, parts: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(parts)  # a program joins them as it loads them


class CpuLanes(LaneBackend):
    """Many small problems on a CPU: one in each SIMD lane, without the interpreter lock."""

    def __init__(self, build: Build) -> None:
        super().__init__(np, f"numpy with {build.name} kernels", "cpu")
        self.build, self._local = build, threading.local()

    def launch(self, key: Hashable, program: Program, count: int, arrays: list[Array]) -> None:
        needed = program.cells * self.build.lanes + 8  # with room to align it
        if len(getattr(self._local, "workspace", ())) < needed:
            self._local.workspace = np.empty(needed)
        fixed = program.code, program.tables, program.constants, self._local.workspace
        self.build.module.run(count, (*fixed, *arrays))


def _operation(backend: Backend, name: str, *stacks: Array) -> Array:
    return getattr(backend, name)(*stacks)


class MixedBackend(Backend):
    """Runs operation by operation, and sends stacks of small blocks to lanes, one block in each."""

    lane_order = 32  # the largest block that is faster there

    def __init__(self, xp: Any, name: str, device: Any, lanes: LaneBackend | None) -> None:
        super().__init__(xp, name, device)
        self.lanes = lanes

    def _for_lanes(self, stack: Array) -> bool:
        many = math.prod(stack.shape[:-2]) >= 8
        return self.lanes is not None and many and 1 < stack.shape[-1] <= self.lane_order

    def _by_block(self, name: str, *stacks: Array) -> Array:
        assert self.lanes is not None
        xp, shape = self.xp, np.broadcast_shapes(*(stack.shape for stack in stacks))
        blocks = [xp.reshape(xp.broadcast_to(s, shape), (-1, 1, *shape[-2:])) for s in stacks]
        result = self.lanes.call(_operation, name, *blocks)
        return xp.reshape(result, shape[:-2] + result.shape[2:])

    def cholesky(self, matrices: Array) -> Array:
        if self._for_lanes(matrices):
            return self._by_block("cholesky", matrices)
        return super().cholesky(matrices)

    def invert_lower(self, lower: Array) -> Array:
        if self._for_lanes(lower):
            return self._by_block("invert_lower", lower)
        return super().invert_lower(lower)

    def relative_negativity(self, lower: Array, stack: Array) -> Array:
        if self._for_lanes(stack):
            return self.largest(self._by_block("relative_negativity", lower, stack))
        return super().relative_negativity(lower, stack)
