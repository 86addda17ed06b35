"""Eliminates E x = f, problem by problem, by the substitution x = origin + basis z.

The basis is applied around the constraints and not multiplied into them, so that they stay sparse
and shared. It is orthonormal in the variables' own units, which are 1 unless those differ widely.
"""

from typing import Any, NamedTuple

import numpy as np

from .._cones.product import Curvature
from .._cones.stacks import Stacks
from .._engine.portable.backend import Backend
from .._engine.trees import Array
from .._model.constraints import Constraints, StackedData
from .._model.model import Data
from .._model.scales import balance, find_scales
from .._problem.answer import Answer, Cotangent, Guide, Record
from .._problem.status import Status
from .base import Reduction

RANK_TOLERANCE = 1e-12  # of a singular value, once the rows have length 1
FIXED = 1e-15  # a variable's share of the null space that is only rounding
# Equalities contradict each other if what they leave over is more than rounding: beside f, and
# beside what E makes of an x of the natural size. A row without coefficients has no size but 1.
BESIDE_SIDES, BESIDE_TERMS, EMPTY_ROW_ROUNDING = 1e-9, 1e-11, 1e-14


class Elimination(NamedTuple):
    row_scale: Array  # (B, p): what gives E's rows length 1 in the variables' units
    inverse: Array  # (B, n, p): x = inverse @ f solves E x = f, if anything does
    basis: Array  # (B, n, free): the null space, with zero columns where a problem's is smaller


def eliminate(backend: Backend, E: Array, units: Array) -> Elimination:
    xp, (_, p, n) = backend.xp, E.shape
    E = E * units[:, None, :]
    E = xp.where(xp.isfinite(E), E, 0.0)  # the library raises for the whole stack otherwise
    row_scale = 1 / backend.positive(xp.sqrt(xp.sum(E * E, axis=-1)))
    u, values, vh = xp.linalg.svd(E * row_scale[:, :, None], full_matrices=p < n)
    kept, directions = values > RANK_TOLERANCE, vh.mT * units[:, :, None]
    reciprocals = xp.where(kept, 1 / values, 0.0)
    inverse = (
        (directions[:, :, : min(p, n)] * reciprocals[:, None, :]) @ u.mT * row_scale[:, None, :]
    )
    rank = backend.total(backend.indicator(kept))
    first = min(int(backend.download(rank).min()), n - 1)
    is_free = backend.upload(np.arange(first, n, dtype=float)) >= rank
    null_space = vh[:, first:, :].mT * backend.indicator(is_free)[:, None, :]
    # A variable that the equalities fix must not move by rounding times a huge z.
    moves = xp.sum(null_space * null_space, axis=-1) > FIXED**2
    return Elimination(row_scale, inverse, null_space * xp.where(moves, units, 0.0)[:, :, None])


class SubstitutedData(NamedTuple):
    inner: Any
    basis: Array
    units: Array

    def bind(self, backend: Backend) -> "_Substituted":
        return _Substituted(backend, self.inner.bind(backend), self.basis, self.units)


class _Substituted(Constraints):
    """z -> A(basis z)"""

    def __init__(self, backend: Backend, inner: Constraints, basis: Array, units: Array) -> None:
        self.backend, self.inner, self.basis, self.units = backend, inner, basis, units

    def apply(self, x: Array) -> Stacks:
        return self.inner.apply(self.backend.matvec(self.basis, x))

    def adjoint(self, element: Stacks) -> Array:
        return self.backend.matvec(self.basis.mT, self.inner.adjoint(element))

    def schur(self, curvature: Curvature) -> Array:
        return self.backend.product(self.basis.mT, self.inner.schur(curvature), self.basis)

    def as_posed(self, residual: Array) -> Array:
        """What is left of the original's residual once the multipliers have taken their share."""
        return self.backend.matvec(self.basis, residual) / (self.units * self.units)


class _Equalities(NamedTuple):
    E: Array
    f: Array
    units: Array  # (B, n)
    natural: Array  # (B, n): about how large each variable is
    empty_row_rounding: Array
    elimination: Elimination


def _particular_solution(backend: Backend, equalities: _Equalities) -> tuple[Array, Array]:
    """A solution of E x = f; and y with E'y = 0 and f.y = 1 where there is none, 0 elsewhere."""
    xp, times, (E, f, _, natural, rounding, (scale, inverse, _)) = (
        backend.xp,
        backend.matvec,
        equalities,
    )
    terms = times(xp.abs(E), natural)
    f = xp.where((terms == 0) & (xp.abs(f) <= rounding), 0.0, f)
    origin = times(inverse, f)
    origin = origin + times(inverse, f - times(E, origin))
    left_over = f - times(E, origin)
    left_over = (left_over - times(E, times(inverse, left_over))) * scale
    # The sizes are weighted by the contradiction, so that rows which take no part do not hide it.
    square, share = backend.dot(left_over, left_over), xp.abs(left_over) * scale
    noise = backend.dot(share, xp.abs(f) * BESIDE_SIDES + terms * BESIDE_TERMS)
    return origin, xp.where(square > noise, left_over * scale / square, 0.0)


def _substitute(backend: Backend, data: Data, equalities: _Equalities) -> tuple[Array, ...]:
    model, xp, basis = data.bind(backend), backend.xp, equalities.elimination.basis
    origin, contradiction = _particular_solution(backend, equalities)
    # The rows are sized by the original constraints: what the substitution cancels is noise.
    scales, _ = balance(model, equalities.units * equalities.units, origin)
    column = backend.matvec((basis * basis).mT, 1 / (scales.variable * scales.variable))
    return (
        origin,
        contradiction,
        backend.matvec(basis.mT, model.c),
        model.A0 + model.apply(origin),
        model.dot(model.c, origin),
        scales._replace(variable=1 / xp.sqrt(backend.positive(column))),
    )


def _restore(
    backend: Backend,
    data: Data,
    elimination: Elimination,
    origin: Array,
    z: Array,
    Z: Stacks,
    tau: Array,
) -> tuple[Array, Array]:
    """x, and the multipliers that leave the least dual residual. For a ray, tau is 0."""
    model = data.bind(backend)
    x = backend.matvec(elimination.basis, z) + origin * tau
    return x, backend.matvec(elimination.inverse.mT, model.c * tau - model.adjoint(Z))


def _carry_weights(
    backend: Backend, data: Data, equalities: _Equalities, weights: Cotangent
) -> tuple[Cotangent, Array]:
    """With the part of u that is fixed by E u = the weight of y."""
    model, fixed = data.bind(backend), backend.constant(0, data.c.shape[1])
    if weights.x is not None:
        weights = weights._replace(x=backend.matvec(equalities.elimination.basis.mT, weights.x))
    if weights.y is not None:  # if no u meets it, it weighs multipliers that are not unique
        sides = equalities._replace(f=weights.y, natural=fixed)
        fixed, contradiction = _particular_solution(backend, sides)
        of_dual = -model.apply(fixed) if weights.Z is None else weights.Z - model.apply(fixed)
        is_ambiguous = backend.indicator(backend.dot(contradiction, contradiction) > 0)
        weights = weights._replace(Z=of_dual, y=None, is_ambiguous=is_ambiguous)
    return weights, fixed


def _restore_adjoint(
    backend: Backend, data: Data, elimination: Elimination, weights: Cotangent, u: Array, D: Stacks
) -> tuple[Array, Array]:
    image = data.bind(backend).adjoint(D) + data.c * weights.objective
    image = image if weights.x is None else image + weights.x
    return backend.matvec(elimination.basis, u), backend.matvec(elimination.inverse.mT, image)


class Equalities(Reduction):
    """Removes the last stack of its problem, whose cone is {0}."""

    def __init__(
        self,
        data: Data,
        size: int,
        backend: Backend,
        other_guess: bool,
        certifies: bool,
        kept: list[Elimination] | None,
    ) -> None:
        """
        Args:
            other_guess: As for `find_scales`.
            certifies: If not, equalities that contradict each other are met by least squares.
            kept: If the batch shares E, a list that keeps its elimination from chunk to chunk.
        """
        self.backend, self.size, self.certifies, xp = backend, size, certifies, backend.xp
        *operators, rows = data.constraints.operators
        E, f = rows.parts[0][..., 0, 0].mT, -data.A0[-1][..., 0, 0]
        self.original = data._replace(
            cones=data.cones[:-1],
            A0=Stacks(data.A0[:-1]),
            constraints=StackedData(tuple(operators)),
        )

        scales, has_own_units = find_scales(backend, data, size, other_guess)
        self.units, rounding = backend.constant(1, E.shape[2]), backend.constant(EMPTY_ROW_ROUNDING)
        if has_own_units.any():
            own = backend.upload(has_own_units[:, None])
            usable = own & xp.isfinite(scales.variable) & (scales.variable > 0)
            self.units, rounding = (
                xp.where(usable, scales.variable, 1.0),
                xp.where(own, 0.0, rounding),
            )
            kept = None
        self.elimination = kept[0] if kept else eliminate(backend, E, self.units)
        if kept is not None:
            kept[:] = [self.elimination]

        self.equalities = _Equalities(E, f, self.units, scales.variable, rounding, self.elimination)
        self.origin, self.contradiction, c, A0, offset, scales = backend.call(
            _substitute, self.original, self.equalities
        )
        constraints = SubstitutedData(self.original.constraints, self.elimination.basis, self.units)
        self.reduced = Data(c, self.original.cones, A0, constraints, offset, scales)

    def carry(self, guide: Guide) -> Guide:
        """The nearest point that meets the equalities."""
        if guide.start is None:
            return guide
        distance = (guide.start - self.origin) / (self.units * self.units)
        return guide._replace(start=self.backend.matvec(self.elimination.basis.mT, distance))

    def restore(self, answer: Answer) -> Answer:
        backend, status = self.backend, answer.status
        is_ray = (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
        tau = backend.upload(1.0 - is_ray[:, None])
        x, y = backend.call(
            _restore, self.original, self.elimination, self.origin, answer.x, answer.Z, tau
        )
        Z = Stacks([*answer.Z, y[..., None, None]])
        contradicts = (
            backend.read(backend.dot(self.contradiction, self.contradiction), self.size) > 0
        )
        if self.certifies and contradicts.any():
            proof = Stacks(
                [*map(backend.xp.zeros_like, answer.Z), self.contradiction[..., None, None]]
            )
            Z = backend.select(backend.upload(contradicts[:, None]), proof, Z)
            status = np.where(contradicts, Status.INFEASIBLE, status)
        return answer._replace(status=status, x=x, Z=Z)

    def carry_weights(self, weights: Cotangent) -> Cotangent:
        self._weights = weights._replace(S=None, Z=None, y=None)
        weights, self._fixed = self.backend.call(
            _carry_weights, self.original, self.equalities, weights
        )
        return weights

    def restore_adjoint(self, adjoint: Answer) -> Answer:
        given = self.elimination, self._weights, adjoint.x, adjoint.Z
        u, v = self.backend.call(_restore_adjoint, self.original, *given)
        return adjoint._replace(x=u + self._fixed, Z=Stacks([*adjoint.Z, v[..., None, None]]))

    def restore_record(self, record: Record, members: Any) -> Record:
        backend = self.backend
        basis, origin = map(
            backend.download, backend.take((self.elimination.basis, self.origin), members)
        )
        return record | {"x": origin + (basis @ record["x"][:, :, None])[:, :, 0]}
