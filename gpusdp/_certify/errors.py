"""Decides each status afresh, on the caller's own data, from the point that will be returned."""

import math
from typing import NamedTuple

from .._cones.stacks import Blocks
from .._engine.portable.backend import Backend
from .._engine.trees import Array
from .._methods.driver import Answer
from .._model.model import Data, Model
from .._model.scales import dimacs_sizes
from .._problem.status import Outcome

# A run that could go no further is optimal if its errors are within tol, unless the monitor's
# stricter measure, which is not fooled by tiny data, is above this many times tol.
STALLED_ALLOWANCE = 100.0


class Equalities(NamedTuple):
    E: Array
    f: Array
    inverse: Array
    contradiction: Array  # y with E'y = 0 and f.y = 1, or 0


class Verdict(NamedTuple):
    """In LMI form. The side of a certificate that means nothing is NaN."""

    outcome: Array
    primal: Array
    dual: Array
    errors: Array
    x: Array
    y: Array | None
    S: Blocks | None
    Z: Blocks | None


def slack_violation(backend: Backend, data: Data, answer: Answer) -> Array:
    """The fourth DIMACS error alone."""
    model = Model(backend, data)
    return model.negativity(model.apply(answer.x) + model.A0) / dimacs_sizes(model)[1]


def verify(
    backend: Backend,
    data: Data,
    equalities: Equalities | None,
    answer: Answer,
    tol: float,
    matrices: bool,
) -> Verdict:
    xp, outcome, Z = backend.xp, answer.outcome, answer.Z
    model = Model(backend, data._replace(basis=None, origin=None))
    dual_ray, primal_ray = outcome == float(Outcome.DUAL_RAY), outcome == float(Outcome.PRIMAL_RAY)
    is_ray = dual_ray | primal_ray
    tau = backend.indicator(~is_ray)
    c_size, a0_size = (xp.where(is_ray, 1.0, size) for size in dimacs_sizes(model))

    x, y, equality_error = answer.x, None, backend.constant(0)
    residual, dual = model.c * tau - model.adjoint(Z), -model.dot(model.A0, Z)
    if equalities is not None:
        E, f, inverse, contradiction = equalities
        x = model.matvec(data.basis, x) + data.origin * tau
        y = model.matvec(inverse.mT, residual) + contradiction * backend.indicator(dual_ray)
        residual, dual = residual - model.matvec(E.mT, y), dual + model.dot(f, y)
        f_size = 1 + tau * backend.largest(xp.abs(f))
        equality_error = model.norm(model.matvec(E, x) - f * tau) / f_size
    S, primal = model.apply(x) + model.A0 * tau, model.dot(model.c, x)

    size = 1 + xp.abs(primal) + xp.abs(dual)
    errors = [
        *(
            xp.where(primal_ray, 0.0, e / c_size)
            for e in (model.norm(residual), model.negativity(Z))
        ),
        *(xp.where(dual_ray, 0.0, e) for e in (equality_error, model.negativity(S) / a0_size)),
        *(xp.where(is_ray, 0.0, e / size) for e in (primal - dual, model.dot(S, Z))),
    ]
    worst = model.largest(map(xp.abs, errors))
    proof = xp.where(dual_ray, dual, xp.where(primal_ray, -primal, 1.0))
    holds = (proof > 0) & (worst <= tol * proof)
    outcome = _final_outcome(backend, answer, worst, holds, tol)

    primal_mark = xp.where(dual_ray, math.nan, backend.constant(1))
    dual_mark = xp.where(primal_ray, math.nan, backend.constant(1))
    limit = xp.where(holds, xp.where(dual_ray, math.inf, backend.constant(-math.inf)), math.nan)
    return Verdict(
        outcome,
        xp.where(is_ray, limit, primal),
        xp.where(is_ray, limit, dual),
        backend.join(errors),
        x * primal_mark,
        None if y is None else y * dual_mark,
        S * primal_mark if matrices else None,
        Z * dual_mark if matrices else None,
    )


def _final_outcome(
    backend: Backend, answer: Answer, worst: Array, holds: Array, tol: float
) -> Array:
    xp, outcome = backend.xp, answer.outcome
    stalled = outcome == float(Outcome.STALLED)
    for condition, result in (
        ((outcome <= float(Outcome.PRIMAL_RAY)) & ~holds, Outcome.INACCURATE),
        (stalled & (worst <= math.sqrt(tol)), Outcome.INACCURATE),
        (stalled & holds & (answer.error <= STALLED_ALLOWANCE * tol), Outcome.OPTIMAL),
    ):
        outcome = xp.where(condition, float(result), outcome)
    return outcome
