"""The six DIMACS errors of a point, or the defects of a ray."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.numpy.in_place import InPlaceNumpy
from gpusdp._backend.trees import Array
from gpusdp._cones.base import Cone
from gpusdp._cones.stacks import Stacks, each
from gpusdp._cones.vector import VectorCone
from gpusdp._cones.zero import Zero
from gpusdp._model.model import Data

from .large_blocks import HUGE_ORDER, LARGE_ORDER, large_violation, matrix_violation
from .quick_bound import Point, QuickBound, quick_bound
from .statement import Candidate


class Rays(NamedTuple):
    """Masks that are 1 for the problems whose candidate is a ray on that side, and otherwise 0."""

    of_vector: Array
    of_matrices: Array


class _Sums(NamedTuple):
    """The unscaled quantities behind the errors. For a ray, the costs and constants count as 0."""

    slack: Stacks
    vector_value: Array  # c.vector
    matrix_value: Array  # constant.matrices
    complementarity: Array
    residual: Array  # the norm of c - A*(matrices)
    equality_residual: Array
    violations: tuple[Array, Array]  # of the slack and the matrices, excluding large blocks
    sizes: tuple[Array, Array, Array]  # 1 + the largest entry of c, of f and of A0
    quick: QuickBound


class Measurement(NamedTuple):
    errors: Array  # (B, 6)
    worst: Array
    own_size_bound: Array  # a bound on a point's own-size error, from quick_bound.py
    repair_costs: tuple[Array, Array]  # of the slack and of the dual; see `Report`
    vector_value: Array
    matrix_value: Array
    slack: Stacks


def _cone_violation(cone: Cone, stack: Array, is_dual: bool) -> Array:
    if not isinstance(cone, VectorCone):
        return matrix_violation(cone.backend, stack)
    return cone.dual_violation(stack) if is_dual else cone.violation(stack)


def _sums(backend: Backend, data: Data, candidate: Candidate, rays: Rays | None) -> _Sums:
    model, (vector, matrices), zero = data.bind(backend), candidate, backend.constant(0)
    tau = 1.0 if rays is None else 1 - rays.of_vector - rays.of_matrices
    slack = each(backend.accumulated, model.apply(vector), model.A0 * tau)
    blocks = len(data.cones) - (data.cones[-1] is Zero)
    small = [j for j in range(blocks) if slack[j].shape[-1] < LARGE_ORDER]
    cones = model.cones.members
    slack_violation, violation = (
        model.largest([zero, *(_cone_violation(cones[j], stacks[j], is_dual) for j in small)])
        for stacks, is_dual in ((slack, False), (matrices, True))
    )
    c_size, f_size, a0_size = (
        1 + tau * model.largest_entry([zero, *arrays])
        for arrays in ([model.c], model.A0[blocks:], model.A0[:blocks])
    )
    xp, values = backend.xp, (model.dot(model.c, vector), model.dot(model.A0, matrices))
    complementarity = sum(map(backend.dot, slack[:blocks], matrices[:blocks], strict=True), zero)
    residual = model.c * tau - model.adjoint(matrices)
    gap = xp.maximum(xp.abs(values[0] + values[1]), xp.abs(complementarity))
    point = Point(vector, matrices, slack, residual, xp.abs(values[0]) + xp.abs(values[1]), gap)
    return _Sums(
        slack=slack,
        vector_value=values[0],
        matrix_value=values[1],
        complementarity=complementarity,
        residual=model.norm(residual),
        equality_residual=model.norm(slack[-1]) if blocks < len(slack) else zero,
        violations=(slack_violation, violation),
        sizes=(c_size, f_size, a0_size),
        quick=quick_bound(model, point),
    )


def _measurement(backend: Backend, sums: _Sums, rays: Rays | None) -> Measurement:
    xp, (slack_violation, violation) = backend.xp, sums.violations
    c_size, f_size, a0_size = sums.sizes
    objectives = 1 + xp.abs(sums.vector_value) + xp.abs(sums.matrix_value)
    pairs = [
        (sums.residual / c_size, violation / c_size),
        (sums.equality_residual / f_size, slack_violation / a0_size),
        ((sums.vector_value + sums.matrix_value) / objectives, sums.complementarity / objectives),
    ]
    if rays is not None:
        unused = rays.of_vector, rays.of_matrices, rays.of_vector + rays.of_matrices
        pairs = [
            (xp.where(mask > 0, 0.0, first), xp.where(mask > 0, 0.0, second))
            for mask, (first, second) in zip(unused, pairs, strict=True)
        ]
    errors = backend.join([error for pair in pairs for error in pair])
    worst = backend.largest(xp.abs(errors))
    worst = xp.where(xp.isfinite(worst), worst, math.inf)
    of_cones = map(backend.over, sums.violations, sums.quick.least_sizes, strict=True)
    bound = reduce(xp.maximum, of_cones, sums.quick.of_equations)
    repair_costs = (
        xp.maximum(sums.equality_residual, slack_violation) * c_size / objectives,
        xp.maximum(sums.residual, violation) * xp.maximum(a0_size, f_size) / objectives,
    )
    return Measurement(
        errors, worst, bound, repair_costs, sums.vector_value, sums.matrix_value, sums.slack
    )


def _measure_small(
    backend: Backend, data: Data, candidate: Candidate, rays: Rays | None
) -> Measurement:
    return _measurement(backend, _sums(backend, data, candidate, rays), rays)


def measure(backend: Backend, data: Data, candidate: Candidate, rays: Rays | None) -> Measurement:
    """Measures a candidate. Large blocks' violations are found outside the compiled program."""
    large = [j for j, stack in enumerate(data.A0) if stack.shape[-1] >= LARGE_ORDER]
    if not large:
        return backend.call(_measure_small, data, candidate, rays)
    # A program would copy each huge block into its workspace, which would dominate the cost.
    is_huge = backend.xp is np and any(data.A0[j].shape[-1] >= HUGE_ORDER for j in large)
    sums = (InPlaceNumpy() if is_huge else backend).call(_sums, data, candidate, rays)
    slack_violation, violation = (
        reduce(backend.xp.maximum, (large_violation(backend, stacks[j]) for j in large), of_small)
        for stacks, of_small in zip((sums.slack, candidate.matrices), sums.violations, strict=True)
    )
    return _measurement(backend, sums._replace(violations=(slack_violation, violation)), rays)
