"""A face of the cone, narrowed by rounds of steps that are each verified on one problem's data.

The notation is that of the LMI form. For the standard form, read X for Z and b for c.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import entries_at
from gpusdp._backend.threads.halting import require_time
from gpusdp._backend.trees import Array
from gpusdp._problem.form import Form

from .entries import Entries, entries_of, equality_terms
from .exact import Echelon


class Face(ABC):
    """A face that contains every feasible Z, or every feasible S if `is_of_slack`.

    In the basis that `mixing` defines, those matrices vanish outside the `kept` rows and columns.
    Rows are numbered across all blocks.
    """

    name: ClassVar[str]  # identifies the kind of face in a result's `steps`
    is_of_slack: ClassVar[bool] = False

    def __init__(self, form: Form) -> None:
        """`form` is one problem, on the host."""
        orders = [block.order for block in form.blocks]
        self.n, self.entries = form.n, entries_of(form)
        self.starts, self.block_of = np.cumsum([0, *orders]), np.repeat(range(len(orders)), orders)
        self.is_linear = np.repeat([b.is_vector or b.order == 1 for b in form.blocks], orders)
        # No step may touch a second-order or an exponential block, which stays whole.
        self.is_in_cone = np.repeat([b.cone.couples_entries for b in form.blocks], orders)
        self.terms = equality_terms(form)
        self.is_in_equality = np.bincount(self.terms[1], minlength=form.n) > 0
        self.kept, self.rounds = np.ones(sum(orders), bool), list[list[Any]]()
        # The basis is the identity plus these (rows, columns, values). `entries` stays in the old
        # basis, so no round can follow one that changes it.
        self.mixing: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    @abstractmethod
    def values_read(self, batch: Form) -> list[Array]:
        """Returns the batch's values in the places where `holds` has read more than signs.

        Problems that agree in these and in their signs have the same face. Values that lead to the
        same outcome may be made equal.
        """

    @abstractmethod
    def holds(self, step: Any) -> bool:
        """Whether the data proves this step, given the rounds before it."""

    @abstractmethod
    def _narrow(self, steps: list[Any]) -> None: ...

    def take(self, steps: list[Any]) -> bool:
        """Applies a round of steps. Returns False, and applies none, if any cannot be proven."""
        require_time()
        if self.mixing or not all(map(self.holds, steps)):
            return False
        self._narrow(steps)
        self.rounds.append(steps)
        return True

    def key(self) -> Hashable:
        """Returns a key. Problems whose faces have equal keys can be restricted together."""
        mixing = (array.tobytes() for part in self.mixing for array in part)
        return self.name, repr(self.rounds), self.kept.tobytes(), *mixing

    def basis(self, block: int) -> Any:
        """Returns a block's sparse basis T, whose inverse is 2 I - T; None for the identity."""
        first, end = self.starts[block : block + 2]
        parts = [part for part in self.mixing if first <= part[0][0] < end]
        if not parts:
            return None
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        mixed = sp.csr_array((values, (rows - first, columns - first)), (end - first,) * 2)
        return sp.eye_array(end - first, format="csr") + mixed

    def on_face(self, entries: Entries) -> Entries:
        return entries.where(self.kept[entries.row] & self.kept[entries.column])

    def rows_of(self, step: Any) -> np.ndarray | None:
        """Returns the rows of a step [block, row, row, ...], or None if it is malformed."""
        if not isinstance(step, list) or len(step) < 2 or any(type(k) is not int for k in step):
            return None
        block, *rows = step
        if not 0 <= block < len(self.starts) - 1 or rows != sorted(set(rows)):
            return None
        first, end = self.starts[block : block + 2]
        is_valid = rows[0] >= 0 and rows[-1] < end - first and not self.is_in_cone[first]
        return first + np.array(rows) if is_valid else None

    def _submatrices(self, stack: Array, rows: np.ndarray) -> Array:
        """Returns the principal submatrices on these rows, from an array of their block."""
        own = rows - self.starts[self.block_of[rows[0]]]
        return entries_at(stack, 2, own[:, None], own)

    def step_of(self, rows: np.ndarray) -> list[int]:
        block = int(self.block_of[rows[0]])
        return [block, *(rows - self.starts[block]).tolist()]

    def _disjoint_rows(self, steps: list[Any]) -> Iterator[np.ndarray]:
        """Yields each step's rows, skipping overlaps, whose changes of basis would conflict."""
        is_used = ~self.kept
        for rows in map(self.rows_of, steps):
            if rows is not None and not is_used[rows].any():
                is_used[rows] = True
                yield rows

    def _mix(self, rows: np.ndarray, found: Echelon) -> tuple[np.ndarray, np.ndarray]:
        """Changes the basis so that the vectors of the non-pivot rows are null vectors.

        Returns the pivot rows and the other rows.
        """
        others = np.setdiff1d(np.arange(len(rows)), found.pivots)
        i, j = np.nonzero(weights := found.rows[:, others])
        if len(i):
            self.mixing.append((rows[found.pivots[i]], rows[others[j]], -weights[i, j]))
        return rows[found.pivots], rows[others]
