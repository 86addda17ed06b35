"""CVXPY's conic program, min q.x + d with G x + h in the cones, as the smaller of our forms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._problem.form import Diagonal
from .._problem.problems import LMIProblem, StandardProblem
from .._problem.result import Result
from .._run.api import checked_options, solve_with
from .._run.options import Options
from ._affine import Affine, Values
from ._cones import Cone, dual_weights, linear_cone, tidy_cones

# A variable's error is about the root of the gap, and CVXPY's users expect four decimals.
AIM = 0.1


@dataclass
class ConicSolution:
    """In CVXPY's variables. Every array has a batch axis just if the result has."""

    result: Result
    x: np.ndarray
    z: np.ndarray
    objective: np.ndarray


def _block(
    cone: Cone, lift: Any, constant: np.ndarray, columns: Affine, values: Values
) -> tuple[Any, Any]:
    """A cone's block, from its coordinates' constant and their coefficients."""
    shape = (columns.shape[1], *cone.shape)
    matrices = columns.premultiplied(lift).T.evaluate(values, shape, sparse=True)
    block = (lift @ constant.T).T.reshape(*constant.shape[:-1], *cone.shape)
    return Diagonal(block) if len(cone.shape) == 1 else block, matrices


class Translation:
    def __init__(self, program: Any, values: Values) -> None:
        self.values, self.n = values, program.x.size
        data = Affine.from_tensor(program.A, (program.A.shape[0] // (self.n + 1), self.n + 1))
        self.change, self.equalities, self.cones = tidy_cones(data, program.cone_dims)
        data, self.dual_weights = data.premultiplied(self.change), dual_weights(program.cone_dims)
        self.G = data.columns(np.arange(self.n))
        self.h = data.columns(np.array([self.n])).evaluate(values, (data.shape[0],))
        cost = Affine.from_tensor(program.q, (self.n + 1, 1))
        self.q = cost.rows(np.arange(self.n)).evaluate(values, (self.n,))
        self.offset = cost.rows(np.array([self.n])).evaluate(values, (1,))[..., 0]

    def solve(self, **given: Any) -> ConicSolution:
        options = checked_options(given, AIM)
        own, others, column, scale = self._variable_cones()
        if self.G.shape[0] - sum(len(cone.rows) for cone in own) < self.n:
            result, x, z = self._solve_standard(own, others, column, scale, options)
        else:
            result, x, z = self._solve_lmi(options)
        finite = np.isfinite(result.objective)
        objective = np.where(finite, (self.q * x).sum(axis=-1) + self.offset, result.objective)
        return ConicSolution(result, x, (self.change.T @ z.T).T * self.dual_weights, objective)

    def _variable_cones(self) -> tuple[list[Cone], list[Cone], np.ndarray, np.ndarray]:
        """The cones whose coordinates are variables of their own, as in `X >> 0`, and the others.

        Also, for each row of the first kind, its variable and that variable's coefficient.
        """
        G, size = self.G, self.G.shape[0]
        simple = np.bincount(G.row, minlength=size) == 1
        simple[G.row[self.values.varies[G.parameter]]] = False
        column, scale = np.zeros(size, int), np.zeros(size)
        column[G.row], scale[G.row] = G.column, G.value * self.values.table[G.parameter, 0]
        simple &= scale != 0
        taken, own, others = np.zeros(self.n, bool), [], []
        for cone in sorted(self.cones, key=lambda cone: (-len(cone.shape), -len(cone.rows))):
            usable = simple[cone.rows] & ~taken[column[cone.rows]]
            first = np.flatnonzero(usable)[
                np.unique(column[cone.rows[usable]], return_index=True)[1]
            ]
            if len(cone.shape) == 1:  # inequalities can go their own ways
                own += [linear_cone(cone.rows[first])] if len(first) else []
                others += (
                    [linear_cone(np.delete(cone.rows, first))] if len(first) < len(usable) else []
                )
                taken[column[cone.rows[first]]] = True
            elif cone.fills_block and len(first) == len(usable):
                own.append(cone)
                taken[column[cone.rows]] = True
            else:
                others.append(cone)
        return own, others, column, scale

    def _solve_lmi(self, options: Options) -> tuple[Result, np.ndarray, np.ndarray]:
        blocks = [
            _block(c, c.lift, self.h[..., c.rows], self.G.rows(c.rows), self.values)
            for c in self.cones
        ]
        E = self.G.rows(np.arange(self.equalities)).evaluate(self.values, (self.equalities, self.n))
        problem = LMIProblem(
            self.q,
            [b[0] for b in blocks],
            [b[1] for b in blocks],
            E,
            -self.h[..., : self.equalities],
        )
        result = solve_with(problem, options)
        duals = [
            cone.coordinates(block, is_dual=True)
            for cone, block in zip(self.cones, result.Z, strict=True)
        ]
        return result, result.x, np.concatenate([result.y, *duals], axis=-1)

    def _solve_standard(
        self,
        own: list[Cone],
        others: list[Cone],
        column: np.ndarray,
        scale: np.ndarray,
        options: Options,
    ) -> tuple[Result, np.ndarray, np.ndarray]:
        """X holds the cones' slacks, and there is one constraint for each row not in `own`."""
        values, own_rows = (
            self.values,
            np.concatenate([np.zeros(0, int), *(cone.rows for cone in own)]),
        )
        rest = np.setdiff1d(np.arange(self.G.shape[0]), own_rows)
        free, by_variable = np.setdiff1d(np.arange(self.n), column[own_rows]), self.G.rows(rest).T
        blocks = []
        for cone in own:
            variables, factors = column[cone.rows], 1 / scale[cone.rows]
            coefficients = by_variable.rows(variables).premultiplied(sp.diags_array(factors))
            cost = self.q[..., variables] * factors
            blocks.append(_block(cone, cone.dual_lift, cost, coefficients, values))
        for cone in others:
            count, constant = len(cone.rows), len(values.table) - 1
            terms = (
                np.arange(count),
                np.searchsorted(rest, cone.rows),
                [constant] * count,
                -np.ones(count),
            )
            slack = Affine((count, len(rest)), *terms)
            blocks.append(_block(cone, cone.dual_lift, np.zeros(count), slack, values))
        shift = np.zeros((*self.h.shape[:-1], self.n))  # x where the slacks of `own` are 0
        shift[..., column[own_rows]] = -self.h[..., own_rows] / scale[own_rows]
        b = -self.h[..., rest] - by_variable.T.times(values, shift)
        F = by_variable.rows(free).T.evaluate(values, (len(rest), len(free)))
        problem = StandardProblem(
            [b[0] for b in blocks], [b[1] for b in blocks], b, F, self.q[..., free]
        )
        result = solve_with(problem, options)

        lead = result.y.shape[:-1]
        x, z = np.zeros((*lead, self.n)), np.zeros((*lead, self.G.shape[0]))
        x[..., free], z[..., rest] = result.u, result.y
        for cone, primal, dual in zip(own, result.X, result.S, strict=False):
            x[..., column[cone.rows]] = cone.coordinates(primal, is_dual=False) / scale[cone.rows]
            z[..., cone.rows] = cone.coordinates(dual, is_dual=True)
        return result, x + shift * np.isfinite(result.objective)[..., None], z
