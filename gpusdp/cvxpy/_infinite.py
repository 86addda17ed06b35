"""Handles the non-finite numbers of a conic program: infinite bounds work, and the rest raise."""

import math
import textwrap
from typing import Any

import numpy as np

from gpusdp._backend.arrays import namespace_of

from ._affine import Affine, Formula, Switches, Values, constraints_of

QUOTED_CHARACTERS = 120  # an error shortens a constraint to this; its constants may fill pages


def _is_bound(data: Affine, dims: Any) -> np.ndarray:
    """Returns a mask of the terms of [G h] that are in the constant of a linear inequality."""
    is_inequality = (data.row >= dims.zero) & (data.row < dims.zero + dims.nonneg)
    return is_inequality & (data.column == data.shape[1] - 1)


def require_numbers(program: Any, table: np.ndarray) -> None:
    """Raises ValueError unless every number is finite, or is an infinite bound with no effect."""
    is_finite = np.isfinite(table).all(axis=1)
    if is_finite.all() and all(np.isfinite(t.data).all() for t in (program.A, program.q)):
        return
    data, cost = constraints_of(program), Affine.from_tensor(program.q, (program.x.size + 1, 1))
    for terms in (data, cost):
        chosen = np.flatnonzero(~np.isfinite(terms.value) | ~is_finite[terms.parameter])
        is_bound = _is_bound(terms, program.cone_dims)[chosen] & (terms is data)
        with np.errstate(invalid="ignore"):
            numbers = terms.value[chosen, None] * table[terms.parameter[chosen]]
        is_fault = ~np.isfinite(numbers) & ~(is_bound[:, None] & (numbers == math.inf))
        for member, k in np.argwhere(is_fault.T)[:1].tolist():
            term, number = chosen[k], numbers[k, member]
            place = _constraint_at(program, terms.row[term]) if terms is data else "the objective"
            source = _source(program, table, terms.parameter[term], member)
            if np.isnan(number):
                raise ValueError(f"{source} is NaN in {place}")
            why = "a bound that nothing meets" if is_bound[k] else "where only a bound may be"
            raise ValueError(f"{source} is infinite in {place}, {why}")


def _constraint_at(program: Any, row: int) -> str:
    ends = np.cumsum([sum(arg.size for arg in c.args) for c in program.constraints])
    constraint = program.constraints[np.searchsorted(ends, row, side="right")]
    quoted = textwrap.shorten(str(constraint), QUOTED_CHARACTERS)
    return f"the constraint that CVXPY writes as `{quoted}`"


def _source(program: Any, table: np.ndarray, entry: int, member: int) -> str:
    if np.isfinite(table[entry, member]):
        return "a constant"
    firsts = program.param_id_to_col  # its keys outlast `deepcopy`, which renumbers the parameters
    (name,) = (p.name() for k, p in program.id_to_param.items() if 0 <= entry - firsts[k] < p.size)
    return f"parameter {name}" + f", batch index {member}," * (table.shape[1] > 1)


def infinite_bounds(data: Affine, dims: Any, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """Returns masks of the rows whose bound is always infinite, and whose bound sometimes is."""
    is_bound = _is_bound(data, dims)
    row, parameter, value = data.row[is_bound], data.parameter[is_bound], data.value[is_bound]
    is_infinite = np.isinf(value) | np.isinf(values.table).any(axis=1)[parameter]
    varies, (always, sometimes) = values.varies[parameter], np.zeros((2, data.shape[0]), bool)
    always[row[is_infinite & ~varies]] = True
    sometimes[row[(is_infinite | values.may_become_loose) & varies]] = True
    return always, sometimes & ~always


class OptionalBounds:
    """Replaces rows of G x + h >= 0 by 1 >= 0 in the members where their h is infinite.

    The standard form needs this because it puts h in b, which must be finite. Each such row gets
    new parameters in the table: `Switches` for its terms in G, and one parameter for its h.
    """

    def __init__(self, G: Affine, h: Affine, rows: np.ndarray, values: Values) -> None:
        self.rows, self.G, self.h, self.values = rows, G, h, values
        if not len(rows):
            return
        length, self._bounds = len(values.table), Formula(h.rows(rows), values, rows.shape)
        is_switched = np.isin(G.row, rows)
        self._switches = Switches(G, is_switched, np.searchsorted(rows, G.row[is_switched]), length)
        self.G = self._switches.affine
        kept, own = ~np.isin(h.row, rows), length + self._switches.count + np.arange(len(rows))
        row, parameter = np.append(h.row[kept], rows), np.append(h.parameter[kept], own)
        value = np.append(h.value[kept], np.ones(len(rows)))
        self.h = Affine(h.shape, row, np.zeros_like(row), parameter, value)
        self.values = values.extended_to(self.extended(values.table[:, :1]))

    def extended(self, table: Any) -> Any:
        """Appends the new parameters to a table of any array library."""
        if not len(self.rows):
            return table
        xp, bounds = namespace_of(table), self._bounds(table).T
        is_off = bounds == math.inf
        return self._switches.extended(table, is_off, xp.where(is_off, 1.0, bounds))

    def clear_duals(self, z: np.ndarray, table: np.ndarray) -> None:
        """Sets the dual value of each infinite bound to 0, in place."""
        if len(self.rows):
            z[..., self.rows] *= np.isfinite(self._bounds(table)).reshape(*z.shape[:-1], -1)
