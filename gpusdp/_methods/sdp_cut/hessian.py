"""Solving with a Hessian that rounding may have made indefinite (Cooper, sections 3.4 and 3.5)."""

from gpusdp._backend.trees import Array
from gpusdp._methods.schur import Solver
from gpusdp._model.model import Model

SMALL_EIGENVALUE = 100  # Cooper's delta in rounding errors, for a Hessian with a unit diagonal
SHIFT_MARGIN = 1.01  # a factor on the most negative eigenvalue, which has its own rounding error


def _replace(model: Model, hessian: Array) -> Array:
    """Raises the small and negative eigenvalues to a floor."""
    values, vectors = model.backend.eigenvectors(hessian)
    floor = SMALL_EIGENVALUE * model.backend.precision.rounding * model.backend.largest(values)
    return model.backend.multiply(vectors * model.xp.maximum(values, floor)[:, None, :], vectors.mT)


def _shift(model: Model, hessian: Array) -> Array:
    """Adds the multiple of the identity that makes the Hessian positive definite."""
    backend, negativity = model.backend, model.backend.negativity(hessian[:, None, ...])
    shift = SMALL_EIGENVALUE * backend.precision.rounding + SHIFT_MARGIN * negativity
    return hessian + backend.identity(hessian) * shift[:, :, None]


REPAIRS = {"none": None, "replace": _replace, "shift": _shift}


def hessian_solver(model: Model, hessian: Array, repair: str) -> Solver:
    """Factors the Hessian, and repairs it for the problems where that fails."""
    backend, xp, fix, pinned = model.backend, model.xp, REPAIRS[repair], model.pinned
    scale = xp.where(pinned > 0, 0.0, 1 / xp.sqrt(backend.diagonal(hessian)))
    scaled = hessian * scale[:, :, None] * scale[:, None, :]
    factor, pivots = backend.factor(scaled, pinned)
    if fix is not None:
        failed = ~xp.isfinite(pivots[:, -1:])
        factor = backend.when(failed, lambda: backend.factor(fix(model, scaled), pinned)[0], factor)
    return lambda vector: backend.solve_factored(factor, vector * scale) * scale
