"""Guesses the squared size of each variable, from which scales.py finds a problem's scales.

A guess of 1 suits most problems. Where it is not trusted, the guess is the fit of logarithmic.py,
which does not depend on the caller's units. If that fit leaves the data badly scaled, the large
numbers may be loose bounds or penalties, and the guess is made again without them. No rule is
always right, so a further attempt can ask for another `ScaleRule`, or for the sizes at a point.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array, Tree
from gpusdp._cones.stacks import Stacks, each
from gpusdp._problem.answer import Start

from .logarithmic import log_squared_sizes
from .model import Data, Scales
from .noise import without_noise
from .outliers import find_outliers, relaxed_constants, with_small_penalties
from .scales import judged_scales


class ScaleRule(Enum):
    """How an attempt guesses the variables' sizes."""

    USUAL = auto()
    # The logarithmic fit of the raw data, noise and outliers included. But where USUAL took that
    # fit, found no outliers, and the units are ordinary, this rule guesses 1.
    OTHER = auto()
    TIGHTEST = auto()  # treats every constant and cost far above the smallest as an outlier
    RELAXED = auto()  # as TIGHTEST, and loosens the loose bounds until no method can reach them


class Units(NamedTuple):
    """The result of equilibrating some problems."""

    data: Data  # with `scales` set, and with noise removed if any guess of 1 was not trusted
    is_fitted: np.ndarray  # a flag per problem, on the host: False where the guess was 1


class _Guessed(NamedTuple):
    guess: Array
    scales: Scales


def _some(backend: Backend, tree: Tree, chosen: np.ndarray) -> Tree:
    return tree if chosen.all() else backend.take(tree, np.flatnonzero(chosen))


def _replaced(backend: Backend, old: Tree, chosen: np.ndarray, new: Tree) -> Tree:
    """Replaces the problems that the mask has chosen. `new` holds only those problems."""
    if chosen.all():
        return new
    return backend.overwritten(old, len(chosen), np.flatnonzero(chosen), new)


def _judged(backend: Backend, data: Data, size: int, guess: Array) -> tuple[_Guessed, np.ndarray]:
    """Returns the scales for a guess (None means 1), and flags the problems that distrust it."""
    scales, is_trusted = backend.call(judged_scales, data, guess)
    guess = backend.constant(1, data.c.shape[1]) if guess is None else guess
    return _Guessed(guess, scales), backend.read(is_trusted, size) == 0


def _logarithmic_guess(backend: Backend, data: Data) -> Array:
    return backend.xp.exp(backend.call(log_squared_sizes, data))


def _plain_guess(backend: Backend, data: Data, size: int) -> Array:
    """Returns 1 where that is trusted, and otherwise the fit. It does not look for outliers."""
    found, is_fitted = _judged(backend, data, size, None)
    if not is_fitted.any():
        return found.guess
    fitted = _logarithmic_guess(backend, _some(backend, data, is_fitted))
    return _replaced(backend, found.guess, is_fitted, fitted)


def _without_outliers(
    backend: Backend, data: Data, fitted: _Guessed, candidates: np.ndarray, is_tightest: bool
) -> tuple[_Guessed, np.ndarray]:
    """Guesses again for the candidates that have outliers, and flags those problems."""
    units = fitted.guess if is_tightest else backend.constant(1, data.c.shape[1])
    outliers = backend.call(find_outliers, data, units, is_tightest)
    chosen = candidates & (backend.read(outliers.are_present, len(candidates)) > 0)
    if not (size := int(chosen.sum())):
        return fitted, chosen
    data, A0, c = _some(backend, (data, outliers.A0, outliers.c), chosen)
    guess = _plain_guess(backend, data._replace(A0=A0, c=c), size)
    guess = with_small_penalties(backend, guess, data.c, c)
    return _replaced(backend, fitted, chosen, _judged(backend, data, size, guess)[0]), chosen


def _fitted(
    backend: Backend, data: Data, size: int, rule: ScaleRule
) -> tuple[_Guessed, np.ndarray]:
    """Guesses for problems where 1 is not trusted, and flags those that have outliers."""
    found, is_uneven = _judged(backend, data, size, _logarithmic_guess(backend, data))
    if not is_uneven.any():
        return found, is_uneven
    found, has_outliers = _without_outliers(backend, data, found, is_uneven, is_tightest=False)
    if rule in (ScaleRule.TIGHTEST, ScaleRule.RELAXED):
        found, _ = _without_outliers(backend, data, found, is_uneven, is_tightest=True)
    return found, has_outliers


def _sizes_at(backend: Backend, data: Data, x: Array, Z: Stacks) -> Array:
    """Returns the variables' squared sizes at the point (x, Z).

    A variable near 0 gets the size at which its terms in the Lagrangian match the objective.
    """
    model, xp, usual = data.bind(backend), backend.xp, data.scales
    Z = Stacks([*Z, *(model.A0 * 0.0)[len(Z) :]])  # a start has no equality multipliers
    bounds = model.cones.entry_bounds(model.cones.row_sizes(Z))
    objective = xp.minimum(
        model.dot(xp.abs(model.c), xp.abs(x)), model.dot(each(backend.modulus, model.A0), bounds)
    )
    prices = xp.abs(model.c) + model.constraints.moduli().adjoint(bounds)
    most = usual.variable * xp.maximum(objective / usual.cost, 1.0)
    sizes = xp.maximum(xp.abs(x), xp.minimum(backend.over(objective, prices), most))
    sizes = backend.positive(sizes, usual.variable)
    return sizes * sizes


def equilibrate(
    backend: Backend, data: Data, size: int, rule: ScaleRule | Start = ScaleRule.USUAL
) -> Units:
    """Equilibrates `size` problems by a rule, or by the sizes of a `Start`'s x and dual."""
    if isinstance(rule, Start):
        usual = equilibrate(backend, data, size).data
        sizes = backend.call(_sizes_at, usual, rule.x, rule.dual)
        found, _ = _judged(backend, usual._replace(scales=None), size, sizes)
        return Units(usual._replace(scales=found.scales), np.ones(size, bool))
    found, is_fitted = _judged(backend, data, size, None)
    given, by_ones = data, np.zeros(size, bool)
    if is_fitted.any():
        in_doubt, count = _some(backend, data, is_fitted), int(is_fitted.sum())
        part, is_ordinary = without_noise(backend, in_doubt)
        if part is not in_doubt:  # clean the whole batch only if some problem had noise
            data = part if count == size else without_noise(backend, data)[0]
        fitted, has_outliers = _fitted(backend, part, count, rule)
        found = _replaced(backend, found, is_fitted, fitted)
        # In units that are not ordinary, a guess of 1 would let a wrong point pass.
        by_ones[is_fitted] = ~has_outliers & (backend.read(is_ordinary, count) > 0)
    if rule is ScaleRule.RELAXED:
        data = data._replace(A0=backend.call(relaxed_constants, data, found.guess))
        found, _ = _judged(backend, data, size, found.guess)
    if rule is ScaleRule.OTHER:
        ones, data, is_fitted = backend.constant(1, data.c.shape[1]), given, ~by_ones
        other = backend.select(
            backend.upload(by_ones[:, None]), ones, _logarithmic_guess(backend, data)
        )
        found, _ = _judged(backend, data, size, other)
    return Units(data._replace(scales=found.scales), is_fitted)
