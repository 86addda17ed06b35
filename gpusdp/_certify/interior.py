"""Whether a point is strictly feasible, beyond the errors of its equations and of rounding."""

import math

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import each
from gpusdp._cones.vector import VectorCone
from gpusdp._cones.zero import Zero
from gpusdp._model.model import Data

from .own_sizes import ROUNDING
from .statement import Candidate

ROOM = 100.0  # the least eigenvalue must be this many times those errors, in natural units


def is_interior(backend: Backend, data: Data, candidate: Candidate, is_dual: bool) -> Array:
    """Returns 1 if one side's matrices and inequalities are interior. `data` needs scales."""
    model, xp, scales, (x, Z) = data.bind(backend), backend.xp, data.scales, candidate
    cones, moduli = model.cones, model.constraints.moduli()
    if is_dual:
        element, terms = Z, each(backend.modulus, Z)
        rounding = (xp.abs(model.c) + moduli.adjoint(terms)) * ROUNDING
        errors = (xp.abs(model.c - model.adjoint(Z)) + rounding) * scales.variable
        # A row with small coefficients for its constant must move further to remove an error.
        effects = cones.row_sizes(moduli.apply(scales.variable))
        moves = each(lambda effect: 1 / backend.positive(effect, math.inf), effects)
        margin = model.natural_dual() + cones.identity() * moves
        margin = margin * backend.largest(errors)
    else:
        element = model.A0 + model.apply(x)
        terms = each(backend.modulus, model.A0) + moduli.apply(xp.abs(x))
        errors = (xp.abs(element[-1]) + terms[-1] * ROUNDING)[..., 0] * scales.reciprocal[-1]
        margin = model.natural_slack(backend.largest(errors) * float(data.cones[-1] is Zero))
    margin = margin + cones.identity() * cones.row_sizes(terms) * ROUNDING
    has_room = backend.constant(1) > 0
    for cone, stack in zip(cones.members, element - margin * ROOM, strict=True):
        if not isinstance(cone, VectorCone | Zero):  # facial reduction never changes those
            has_room = has_room & cone.is_factored(cone.factor(stack))
    return backend.indicator(has_room)
