"""Translates CVXPY's conic program into the smaller of the LMI form and the standard form.

The program is: minimise q.x + d subject to G x + h in the cones. A translation is made once, and
then builds the problem for any values of the parameters that vary.
"""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import namespace_of
from gpusdp._options.checked import Options
from gpusdp._problem.cone_types import NONNEGATIVE
from gpusdp._problem.problems import LMIProblem, Problem, StandardProblem
from gpusdp._problem.result import Result

from ._affine import Affine, Formula, Product, Values, constraints_of
from ._cones import Cone, dual_weights, simplified_cones
from ._far_bounds import FarBounds
from ._infinite import OptionalBounds, infinite_bounds, require_numbers
from ._linear_maps import moved_to, times
from ._noise import difference, without_noise
from ._objective_units import solve_posed
from ._rounding import RoundedEqualities
from ._tiny_cones import TinyCones

# Iterate to this fraction of tol. A variable's error is about the square root of the gap, and
# CVXPY's users expect four decimals.
AIM = 0.1
DENSE_EQUALITIES = 10_000  # up to this many entries, a dense E is cheaper than a sparse one


@dataclass
class ConicSolution:
    """A result in CVXPY's variables. An array has a batch axis if it varies or the result does."""

    result: Result
    x: np.ndarray
    z: np.ndarray
    objective: np.ndarray


class _Conic:
    """The program after scaling, removing noise and `simplified_cones`."""

    def __init__(self, program: Any, values: Values) -> None:
        self.n, dims, data = program.x.size, program.cone_dims, constraints_of(program)
        self.tiny_cones = TinyCones(data, dims, values)
        factors = self.tiny_cones.row_factors()
        self.rounded = RoundedEqualities(program, data.scaled(factors), values)
        data = without_noise(self.rounded.data, len(values.table) - 1)
        self.values = values = self.rounded.values
        always, sometimes = infinite_bounds(data, dims, values)
        change, self.equalities, self.cones = simplified_cones(data, dims, always)
        self.dual_change = change.T, dual_weights(dims) * factors
        self.may_be_infinite = np.flatnonzero(change @ sometimes)  # the rows whose h may be inf
        data = data.premultiplied(change)
        self.G, self.h = data.columns(np.arange(self.n)), data.columns(np.array([self.n]))
        self.cost = Affine.from_tensor(program.q, (self.n + 1, 1))
        self.far_bounds = FarBounds(self.h, self.equalities, self.cones, values)

    def switched(self, bounds: OptionalBounds) -> _Conic:
        other = copy.copy(self)
        other.G, other.h, other.values = bounds.G, bounds.h, bounds.values
        return other

    def vector(self, column: Affine) -> Formula:
        return Formula(column, self.values, column.shape[:1])

    def matrix(self, affine: Affine) -> Formula:
        is_large = affine.shape[0] * affine.shape[1] > DENSE_EQUALITIES
        return Formula(affine, self.values, affine.shape, sparse=is_large)

    def block(self, cone: Cone, constant: Affine, columns: Affine, is_dual: bool) -> list[Formula]:
        """Returns the formulas for a block's constant and coefficients, from its coordinates'."""
        shape = (columns.shape[1], *cone.shape)
        return [
            Formula(cone.lifted(constant, is_dual), self.values, cone.shape),
            Formula(cone.lifted(columns, is_dual).T, self.values, shape, sparse=True),
        ]


class _Split(NamedTuple):
    """The cones, divided by whether the standard form needs constraints to define them."""

    own: list[Cone]  # cones in which each coordinate is a distinct variable, as in `X >> 0`
    others: list[Cone]
    column: np.ndarray  # the variable in each row of `own`
    scale: np.ndarray  # that variable's coefficient


def _split_cones(conic: _Conic) -> _Split:
    G, size, values = conic.G, conic.G.shape[0], conic.values
    simple = np.bincount(G.row, minlength=size) == 1
    simple[G.row[values.varies[G.parameter]]] = simple[conic.may_be_infinite] = False
    column, scale = np.zeros(size, int), np.zeros(size)
    column[G.row], scale[G.row] = G.column, G.value * values.table[G.parameter, 0]
    simple &= (scale != 0) & ~conic.far_bounds(values.table)
    if values.may_become_loose:
        simple[conic.far_bounds.varying] = False
    taken, own, others = np.zeros(conic.n, bool), [], []
    for cone in sorted(conic.cones, key=lambda cone: (-len(cone.shape), -len(cone.rows))):
        usable = simple[cone.rows] & ~taken[column[cone.rows]]
        first = np.flatnonzero(usable)[np.unique(column[cone.rows[usable]], return_index=True)[1]]
        if cone.is_vector:  # decide for each cone of the block separately
            length = cone.type.length
            is_own = np.bincount(first // length, minlength=len(usable) // length) == length
            own += [cone.only(is_own)] if is_own.any() else []
            others += [] if is_own.all() else [cone.only(~is_own)]
            taken[column[cone.rows[np.repeat(is_own, length)]]] = True
        elif len(first) == len(usable):
            own.append(cone)
            taken[column[cone.rows]] = True
        else:
            others.append(cone)
    return _Split(own, others, column, scale)


class Translation(ABC):
    """Builds the problem from a table of `Values`, and maps its results back to CVXPY."""

    needs_modest_bounds = False  # True if a varying bound must stay finite and not far

    def __init__(self, conic: _Conic, cones: list[Cone]) -> None:
        self.cones, self.n, self.dual_change = cones, conic.n, conic.dual_change
        self.rows, self.cost = conic.G.shape[0], conic.vector(conic.cost)
        self._extended, self._tiny_cones = conic.rounded.extended, conic.tiny_cones

    def fits(self, table: np.ndarray) -> bool:
        """Returns whether this translation also suits these new values of the parameters."""
        return self._tiny_cones.fits(table)

    def has_modest_bounds(self, table: Any) -> Any:
        """Returns whether no shifted bound is far, for a finite table of any array library."""
        return True

    @abstractmethod
    def arrays(self, table: np.ndarray) -> list[Any]:
        """Returns the problem's arrays, in the order of `Form.arrays`.

        Only an array that varies has a batch axis and is computed afresh.
        """

    def problem(self, arrays: list[Any]) -> Problem:
        c, *of_blocks, E, f = arrays
        pairs = zip(self.cones, of_blocks[0::2], strict=True)
        return self._posed(c, [cone.type.marked(a) for cone, a in pairs], of_blocks[1::2], E, f)

    @abstractmethod
    def variables(self, result: Result, table: Any) -> Any:
        """Returns CVXPY's x at a solution, in the array library of the result and the table."""

    def solution(self, result: Result, table: np.ndarray) -> ConicSolution:
        table = self._extended(table)
        (x, z), cost = self._primal_and_dual(result, table), self.cost(table)
        value = (cost[..., :-1] * x).sum(axis=-1) + cost[..., -1]
        objective = np.where(np.isfinite(result.objective), value, result.objective)
        change, weights = self.dual_change
        return ConicSolution(result, x, (change @ z.T).T * weights, objective)

    def solve(
        self, problem: Problem, table: np.ndarray, options: Options, start: Result | None
    ) -> Result:
        """Solves the problem built from `table`, judged by the model's own objective."""
        return solve_posed(problem, options, start, lambda r: self.solution(r, table).objective)

    def start(self, earlier: tuple[Any, Any, Any], table: np.ndarray) -> Result:
        """Returns a batched warm start, from a solution by any translation of the same model.

        `earlier` holds CVXPY's x and z, and a mask of the members whose x is a point and not a ray.
        """
        size, (change, weights) = table.shape[1], self.dual_change
        x, z = (np.broadcast_to(a, (size, a.shape[-1])) for a in earlier[:2])
        z = times(change.T, z / weights) / change.power(2).sum(axis=0)  # its columns are orthogonal
        is_point = np.broadcast_to(earlier[2], size)
        return Result(status=np.full(size, "stalled"), **self._start_fields(x, z, is_point, table))

    @abstractmethod
    def _posed(self, c: Any, constants: Any, coefficients: Any, E: Any, f: Any) -> Problem: ...

    @abstractmethod
    def _start_fields(
        self, x: np.ndarray, z: np.ndarray, is_point: np.ndarray, table: np.ndarray
    ) -> dict[str, Any]:
        """Returns the `Result` fields that a warm start reads. x is a ray unless `is_point`."""

    @abstractmethod
    def _primal_and_dual(self, result: Result, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns x, and z in the simplified coordinates. `table` has been through `_extended`."""


class _AsLMI(Translation):
    """The LMI form, whose variables are CVXPY's x."""

    def __init__(self, conic: _Conic) -> None:
        super().__init__(conic, conic.cones)
        equalities, G, h = np.arange(conic.equalities), conic.G, conic.h
        self.formulas = [conic.vector(conic.cost.rows(np.arange(conic.n)))]
        for cone in self.cones:
            self.formulas += conic.block(cone, h.rows(cone.rows), G.rows(cone.rows), is_dual=False)
        self.formulas += conic.matrix(G.rows(equalities)), conic.vector(-h.rows(equalities))

    def arrays(self, table: np.ndarray) -> list[Any]:
        table = self._extended(table)
        return [formula(table) for formula in self.formulas]

    def _posed(self, c: Any, constants: Any, coefficients: Any, E: Any, f: Any) -> Problem:
        return LMIProblem(c, constants, coefficients, E, f)

    def variables(self, result: Result, table: Any) -> Any:
        return result.x

    def _primal_and_dual(self, result: Result, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = np.zeros((*result.y.shape[:-1], self.rows))
        z[..., : result.y.shape[-1]] = result.y
        for cone, dual in zip(self.cones, result.Z, strict=True):
            z[..., cone.rows] = cone.dual_coordinates(dual)
        return result.x, z

    def _start_fields(
        self, x: np.ndarray, z: np.ndarray, is_point: np.ndarray, table: np.ndarray
    ) -> dict[str, Any]:
        return {"x": x, "Z": [cone.block_of(z, is_dual=True) for cone in self.cones]}


class _AsStandard(Translation):
    """The standard form. X holds the cones' slacks, and each row outside `own` is a constraint."""

    def __init__(self, conic: _Conic, split: _Split) -> None:
        super().__init__(conic, split.own + split.others)
        self.optional_bounds = OptionalBounds(conic.G, conic.h, conic.may_be_infinite, conic.values)
        varying = np.setdiff1d(
            conic.h.row[conic.values.varies[conic.h.parameter]], self.optional_bounds.rows
        )
        inequalities = [c.rows for c in conic.cones if c.type == NONNEGATIVE]
        has_linear_bounds = np.isin(varying, np.concatenate([[], *inequalities])).any()
        conic = conic.switched(self.optional_bounds)
        self.split, column, scale = split, split.column, split.scale
        own_rows = np.concatenate([np.zeros(0, int), *(cone.rows for cone in split.own)])
        self.rest = rest = np.setdiff1d(np.arange(self.rows), own_rows)
        self.free = np.setdiff1d(np.arange(self.n), column[own_rows])
        by_variable, self.formulas = conic.G.rows(rest).T, list[Formula]()
        for cone in split.own:
            variables, factors = column[cone.rows], 1 / scale[cone.rows]
            terms = [a.rows(variables).scaled(factors) for a in (conic.cost, by_variable)]
            self.formulas += conic.block(cone, terms[0], terms[1], is_dual=True)
        for cone in split.others:
            count, one = len(cone.rows), len(conic.values.table) - 1
            places = np.arange(count), np.searchsorted(rest, cone.rows)
            slack = Affine((count, len(rest)), *places, [one] * count, -np.ones(count))
            no_cost = Affine((count, 1), [], [], [], np.zeros(0))
            self.formulas += conic.block(cone, no_cost, slack, is_dual=True)
        self.formulas.append(conic.matrix(by_variable.rows(self.free).T))
        self.formulas.append(conic.vector(conic.cost.rows(self.free)))
        # The x at which the slacks of `own` are 0.
        h = conic.h.rows(own_rows).scaled(-1 / scale[own_rows])
        shift = Affine((self.n, 1), column[own_rows][h.row], h.column, h.parameter, h.value)
        self.shift, self.sides = conic.vector(shift), conic.vector(-conic.h.rows(rest))
        self.shifted = Product(by_variable.T, shift, conic.values)
        self.far_bounds = conic.far_bounds
        self.moving_rows = np.intersect1d(own_rows, conic.far_bounds.varying)
        self.needs_modest_bounds = bool(has_linear_bounds or len(self.moving_rows))

    def fits(self, table: np.ndarray) -> bool:
        rows = self.moving_rows
        is_far = len(rows) and self.far_bounds(self._extended(table))[rows].any()
        return not is_far and super().fits(table)

    def has_modest_bounds(self, table: Any) -> Any:
        rows = self.moving_rows
        return not len(rows) or self.far_bounds.are_modest(self._extended(table), rows)

    def _own_table(self, table: Any) -> Any:
        return self.optional_bounds.extended(self._extended(table))

    def arrays(self, table: np.ndarray) -> list[Any]:
        table = self._own_table(table)
        sides, shifted = self.sides(table), self.shifted(table, self.shift(table))
        if isinstance(table, np.ndarray):
            b = difference(sides, shifted)
        else:  # `difference` would zero the gradient of an entry that cancels
            b = moved_to(sides, table) - moved_to(shifted, table)
        return [b, *(formula(table) for formula in self.formulas)]

    def _posed(self, c: Any, constants: Any, coefficients: Any, E: Any, f: Any) -> Problem:
        return StandardProblem(constants, coefficients, c, E, f)

    @cached_property
    def _recovery(self) -> Any:
        """The matrix that maps u and then the flattened blocks of `own` to x, less the shift."""

        def placed(variables: np.ndarray, factors: np.ndarray) -> Affine:
            count = len(variables)
            return Affine((count, self.n), np.arange(count), variables, np.zeros(count), factors)

        own, _, column, scale = self.split
        parts = [placed(self.free, np.ones(len(self.free)))]
        parts += [c.lifted(placed(column[c.rows], 1 / scale[c.rows]), is_dual=True) for c in own]
        starts = np.cumsum([0, *(part.shape[0] for part in parts)])
        terms = (
            (p.value.conj(), p.column, p.row + first)
            for p, first in zip(parts, starts, strict=False)
        )
        values, *places = map(np.concatenate, zip(*terms, strict=True))
        return sp.csr_array((values, tuple(places)), (self.n, starts[-1]))

    def _unshifted(self, result: Result) -> Any:
        lead, pairs = result.y.shape[:-1], zip(self.split.own, result.X, strict=False)
        blocks = [block.reshape(*lead, math.prod(cone.shape)) for cone, block in pairs]
        return times(
            self._recovery, namespace_of(result.y).concat([result.u, *blocks], axis=-1)
        ).real

    def variables(self, result: Result, table: Any) -> Any:
        return self._unshifted(result) + moved_to(self.shift(self._own_table(table)), table)

    def _primal_and_dual(self, result: Result, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = np.zeros((*result.y.shape[:-1], self.rows))
        z[..., self.rest] = result.y
        for cone, dual in zip(self.split.own, result.S, strict=False):
            z[..., cone.rows] = cone.dual_coordinates(dual)
        self.optional_bounds.clear_duals(z, table)
        is_point = np.isfinite(result.objective)[..., None]
        shift = self.shift(self.optional_bounds.extended(table))
        return self._unshifted(result) + shift * is_point, z

    def _start_fields(
        self, x: np.ndarray, z: np.ndarray, is_point: np.ndarray, table: np.ndarray
    ) -> dict[str, Any]:
        G, h, table = self.optional_bounds.G, self.optional_bounds.h, self._own_table(table)
        slack = G.applied(table, x) + h.applied(table, is_point[:, None])
        return {"y": z[:, self.rest], "X": [c.block_of(slack, is_dual=False) for c in self.cones]}


def translate(program: Any, values: Values) -> Translation:
    require_numbers(program, values.table)
    conic = _Conic(program, values)
    split = _split_cones(conic)
    constraints = conic.G.shape[0] - sum(len(cone.rows) for cone in split.own)
    return _AsStandard(conic, split) if constraints < conic.n else _AsLMI(conic)
