"""The values that pass through the reductions with a problem: a start in, and an answer out.

Every array has a batch axis, and the blocks follow the layout of the problem that they belong to.
"""

from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from gpusdp._backend.arrays import pick_members
from gpusdp._backend.trees import Array, map_arrays


class StartKind(Enum):
    """Where a start comes from, which decides how far a method moves it into the cones."""

    COLD = auto()  # there is no dual, and the method chooses its own start or begins at x
    WARM = auto()  # the caller's solution, perhaps of a different problem
    RESUMED = auto()  # the point that an earlier attempt reached on the same problem


class Start(NamedTuple):
    """A method's starting point and barrier weights, which may differ from problem to problem."""

    x: Array = None  # (B, n)
    weights: Any = None  # the blocks' weights in a barrier, (B, blocks) as the caller gives them
    dual: Any = None  # the dual blocks that go with x
    kind: StartKind = StartKind.COLD

    @property
    def is_warm(self) -> bool:
        return self.kind is StartKind.WARM

    def members(self, chosen: slice | np.ndarray) -> Start:
        """Returns the start for these problems of the batch."""
        return map_arrays(lambda a: a if a.shape[0] == 1 else pick_members(a, chosen), self)


class Cotangent(NamedTuple):
    """The weight of each part of an LMI solution in the sum to differentiate. None means 0."""

    x: Array
    S: Any
    Z: Any
    y: Array
    objective: Array  # (B, 1)
    is_ambiguous: Array = None  # 1 where a reduction has found that the sum is not unique


class Answer(NamedTuple):
    """A point or a certificate, and the status that it gets if it passes the final check."""

    status: np.ndarray  # a `Status` for each problem, on the host
    iterations: Array
    x: Array  # or y of the standard form
    Z: Any  # or X
    y: Array = None  # or u


Record = dict[str, np.ndarray]  # one iterate of some problems, keyed by the history's names
