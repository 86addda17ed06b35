"""Whether a point is a weighted analytic centre: S is interior, Z = w S^-1, and A*(Z) = 0."""

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._cones.product import Cones
from gpusdp._cones.stacks import Stacks, each
from gpusdp._cones.zero import Zero
from gpusdp._model.model import Data

from .statement import Candidate


def centre_error(backend: Backend, data: Data, candidate: Candidate, weights: Stacks) -> Array:
    """Returns the largest error in those conditions, or NaN if S is not interior.

    `weights` has a number for each cone, and `data` must have its scales.
    """
    model, xp, (x, Z) = data.bind(backend), backend.xp, candidate
    slack, sizes = model.A0 + model.apply(x), model.scales.variable
    moduli = model.constraints.moduli()
    terms = backend.largest(moduli.adjoint(each(backend.modulus, Z)) * sizes)
    errors = [backend.largest(xp.abs(model.adjoint(Z)) * sizes) / backend.positive(terms)]
    if data.cones[-1] is Zero:
        errors.append(model.norm(model.equilibrated(slack)[-1]) / (1 + model.norm(x / sizes)))
    if weights:
        slack, Z = (Stacks(stacks[: len(weights)]) for stacks in (slack, Z))
        cones = Cones(backend, data.cones[: len(weights)], slack)
        products = cones.complementarity(slack, cones.factor(slack), Z)
        products = products * each(lambda w: 1 / w, weights)
        errors.append(model.largest_entry(products - cones.identity()))
    return model.largest(errors)
