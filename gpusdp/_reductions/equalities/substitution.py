"""Eliminates E x = f, problem by problem, by the substitution x = origin + basis z.

The basis comes from null_space.py, or for a sparse system from projection.py.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import Stacks
from gpusdp._model.constraints import StackedData
from gpusdp._model.model import Data
from gpusdp._model.scale_rules import Units
from gpusdp._model.scales import balance
from gpusdp._problem.answer import Answer, Cotangent, Record, Start
from gpusdp._problem.status import Status
from gpusdp._reductions.base import Reduction

from .null_space import Elimination

# Equalities are inconsistent if their least-squares residual exceeds these shares of f and of the
# terms of E x, for an x of the natural size. The limit for a row without coefficients is absolute.
RHS_SHARE, TERMS_SHARE, EMPTY_ROW_ROUNDING = 1e-9, 1e-11, 1e-14


class _Equalities(NamedTuple):
    f: Array
    natural: Array  # (B, n): the variables' natural sizes
    empty_row_rounding: Array
    elimination: Elimination


def _particular_solution(backend: Backend, equalities: _Equalities) -> tuple[Array, Array]:
    """Returns a solution of E x = f, and a certificate y of inconsistency.

    The certificate has E'y = 0 and f.y = 1. It is 0 for a problem whose equalities are consistent.
    """
    xp, (f, natural, rounding, E) = backend.xp, equalities
    terms = E.terms(backend, natural)
    f = xp.where((terms == 0) & (xp.abs(f) <= rounding), 0.0, f)
    origin = E.solution(backend, f)
    origin = origin + E.solution(backend, f - E.times(backend, origin))
    residual = f - E.times(backend, origin)
    residual = (residual - E.times(backend, E.solution(backend, residual))) * E.row_scale
    ray = residual * E.row_scale
    ray = ray - E.multipliers(backend, E.transposed_times(backend, ray))
    # The ray weights the sizes, so that large rows outside the inconsistency cannot hide it.
    square = backend.dot(residual, residual)
    noise = backend.dot(xp.abs(ray), xp.abs(f) * RHS_SHARE + terms * TERMS_SHARE)
    contradicts = (square > noise) & (backend.dot(ray, f) > square / 2)
    return origin, xp.where(contradicts, ray / square, 0.0)


def _substitute(backend: Backend, data: Data, equalities: _Equalities) -> tuple[Array, ...]:
    model, E = data.bind(backend), equalities.elimination
    origin, contradiction = _particular_solution(backend, equalities)
    # Scale the rows by the original constraints, since cancellation in the new ones leaves noise.
    scales, _ = balance(model, E.units * E.units, origin)
    return (
        origin,
        contradiction,
        E.contracted(backend, model.c),
        model.A0 + model.apply(origin),
        model.dot(model.c, origin),
        scales.variable,
        scales._replace(variable=E.free_sizes(backend, scales.variable)),
    )


def _nearest(backend: Backend, elimination: Elimination, distance: Array) -> Array:
    return elimination.contracted(backend, distance / (elimination.units * elimination.units))


def _point(backend: Backend, elimination: Elimination, origin: Array, z: Array) -> Array:
    return elimination.expanded(backend, z) + origin


def _restore(
    backend: Backend,
    data: Data,
    elimination: Elimination,
    origin: Array,
    z: Array,
    Z: Stacks,
    tau: Array,
) -> tuple[Array, Array]:
    """Returns x, and the multipliers that minimise the dual residual. For a ray, tau is 0."""
    model, x = data.bind(backend), _point(backend, elimination, origin * tau, z)
    return x, elimination.multipliers(backend, model.c * tau - model.adjoint(Z))


def _carry_cotangent(
    backend: Backend, data: Data, equalities: _Equalities, weights: Cotangent
) -> tuple[Cotangent, Array]:
    """Returns the reduced weights, and the part of the adjoint u that E u = weights.y fixes."""
    model, fixed = data.bind(backend), backend.constant(0, data.c.shape[1])
    if weights.x is not None:
        weights = weights._replace(x=equalities.elimination.contracted(backend, weights.x))
    if weights.y is not None:  # if no u fits, the weighted sum of multipliers is not unique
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
    return elimination.expanded(backend, u), elimination.multipliers(backend, image)


class Equalities(Reduction):
    """Eliminates the equalities, which are the last stack of the data, and equilibrates."""

    def __init__(
        self,
        found: Units,
        backend: Backend,
        certifies: bool,
        eliminate: Callable[[Backend, Any, Array | None], Elimination],
    ) -> None:
        """Inconsistent equalities get a certificate if `certifies`, else a least-squares fit."""
        (data, has_own_units), scales, xp = found, found.data.scales, backend.xp
        self.backend, self.size, self.certifies = backend, len(has_own_units), certifies
        *operators, rows = data.constraints.operators
        stacked = StackedData(tuple(operators))
        self.original = data._replace(
            cones=data.cones[:-1], A0=Stacks(data.A0[:-1]), constraints=stacked, scales=None
        )

        units, rounding = None, backend.constant(EMPTY_ROW_ROUNDING)
        if has_own_units.any():
            own = backend.upload(has_own_units[:, None])
            usable = own & xp.isfinite(scales.variable) & (scales.variable > 0)
            units, rounding = xp.where(usable, scales.variable, 1.0), xp.where(own, 0.0, rounding)
        self.elimination = eliminate(backend, rows, units)

        f = -data.A0[-1][..., 0, 0]
        self.equalities = _Equalities(f, scales.variable, rounding, self.elimination)
        self.origin, self.contradiction, c, A0, offset, sizes, scales = backend.call(
            _substitute, self.original, self.equalities
        )
        constraints = self.elimination.substituted(stacked, sizes)
        independent = data.independent and self.elimination.keeps_independence
        self.reduced = Data(c, self.original.cones, A0, constraints, offset, scales, independent)

    def carry(self, start: Start) -> Start:
        """Maps the start to the nearest point that satisfies the equalities."""
        if start.x is None:
            return start
        distance = start.x - self.origin
        return start._replace(x=self.backend.call(_nearest, self.elimination, distance))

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

    def carry_cotangent(self, weights: Cotangent) -> Cotangent:
        self._weights = weights._replace(S=None, Z=None, y=None)
        weights, self._fixed = self.backend.call(
            _carry_cotangent, self.original, self.equalities, weights
        )
        return weights

    def restore_adjoint(self, adjoint: Answer) -> Answer:
        given = self.elimination, self._weights, adjoint.x, adjoint.Z
        u, v = self.backend.call(_restore_adjoint, self.original, *given)
        return adjoint._replace(x=u + self._fixed, Z=Stacks([*adjoint.Z, v[..., None, None]]))

    def restore_record(self, record: Record, members: Any) -> Record:
        backend = self.backend
        own = backend.take((self.elimination, self.origin), members)
        x = backend.call(_point, *own, backend.upload(record["x"]))
        return record | {"x": backend.download(x)}
