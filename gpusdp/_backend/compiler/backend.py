"""Backends that run a whole function as one program of kernels, one problem to a lane."""

from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from gpusdp._backend.portable.backend import PortableBackend
from gpusdp._backend.precision import PRECISIONS
from gpusdp._backend.threads.forks import ModuleLock
from gpusdp._backend.trees import Array, Tree

from .compiler import Outputs, compile_call, signature
from .program import SWITCHES, Program
from .teams.team import Team

PROGRAMS_KEPT, TABLE_BYTES_KEPT = 256, 16e6
PROGRAMS_OF_A_SOLVE = 6  # this many recent programs stay cached, however large their tables
_programs: OrderedDict[Hashable, tuple[Program, Outputs]] = OrderedDict()
_programs_lock = ModuleLock()


def _program(
    key: Hashable, function: Callable[..., Any], arguments: Any, backend: LaneBackend
) -> tuple[Program, Outputs]:
    """Returns the program for `key` from a least-recently-used cache, or compiles it."""
    with _programs_lock:
        found = _programs.pop(key, None)  # and put back as the newest
        if found is None:
            found = compile_call(function, arguments, backend.precision, backend.team)
            while len(_programs) >= PROGRAMS_KEPT or (
                len(_programs) > PROGRAMS_OF_A_SOLVE
                and sum(p.tables.nbytes for p, _ in _programs.values()) > TABLE_BYTES_KEPT
            ):
                _programs.popitem(last=False)
        _programs[key] = found
        return found


class LaneBackend(PortableBackend):
    """A backend whose `call` compiles its function once per shape. The rest stays portable."""

    precisions = PRECISIONS
    burst = 24  # most problems finish in one burst, so their state never leaves the cache
    team: Team | None = None  # on a GPU, the threads that work on each problem

    def call(self, function: Callable[..., Tree], *arguments: Any) -> Tree:
        arrays, numbers = list[Array](), list[float]()
        key = (function, self.precision, self.team, signature(arguments, arrays, numbers))
        program, outputs = _program(key, function, arguments, self)
        sizes = {array.shape[0] for array in arrays}
        if len(sizes - {1}) > 1:
            raise ValueError("the arguments of a program have different batch sizes")
        count, arrays = max(sizes), [*map(self.xp.ascontiguousarray, arrays)]
        if numbers:
            arrays.append(self.upload(np.array([[*SWITCHES, *numbers]])))

        empty = self.xp.empty
        results = [empty((count, *shape), dtype=dtype) for shape, dtype in outputs.types]
        self.launch(key, program, count, arrays + results)
        return outputs.arrange(results)

    @abstractmethod
    def launch(self, key: Hashable, program: Program, count: int, arrays: list[Array]) -> None:
        """Runs the program on `count` problems, given its contiguous inputs and outputs."""

    def merge_dense(self, parts: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(parts)  # a program joins them as it loads them
