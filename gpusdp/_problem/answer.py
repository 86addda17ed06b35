"""What travels through the reductions beside a problem: a guide in, and an answer out.

Their arrays have a batch axis. Their blocks are in the layout of the problem that they belong to.
"""

from typing import Any, NamedTuple

import numpy as np

from gpusdp._backend.arrays import pick_members
from gpusdp._backend.trees import Array, map_arrays


class Start(NamedTuple):
    """The arguments of a method that may differ from problem to problem."""

    x: Array = None  # a point, (B, n)
    weights: Any = None  # of the blocks in a barrier, (B, blocks) as the caller gives them
    dual: Any = None  # blocks that go with `x`, from an earlier attempt
    is_warm: bool = False  # or else from the caller, for a problem that may be another

    def members(self, chosen: slice | np.ndarray) -> "Start":
        """For some problems of a batch."""
        return map_arrays(lambda a: a if a.shape[0] == 1 else pick_members(a, chosen), self)


class Cotangent(NamedTuple):
    """The weights of an LMI problem's solution, in a sum that is differentiated. None is 0."""

    x: Array
    S: Any
    Z: Any
    y: Array
    objective: Array  # (B, 1)
    is_ambiguous: Array = None  # 1 where a reduction has found that the sum is not unique


class Answer(NamedTuple):
    """A point or a certificate, and the status that it gets if the caller's data bears it out."""

    status: np.ndarray  # a `Status` for each problem, on the host
    iterations: Array
    x: Array  # or y of the standard form
    Z: Any  # or X
    y: Array = None  # or u


Record = dict[str, np.ndarray]  # one iterate of some problems, as the history names it
