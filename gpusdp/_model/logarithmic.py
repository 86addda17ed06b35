"""Estimates the variables' sizes independently of the caller's units (Curtis and Reid, 1972).

With a the squared modulus of a nonzero entry, least squares makes all of these small:

    log a + row_j + row_k + variable_i      for entry (j, k) of A_i,
    log a + row_j + row_k                   for entry (j, k) of A0,
    log a + variable_i + objective          for entry i of c.

A change of units only shifts the unknowns, so the scaled problem is the same in all units.
"""

from typing import NamedTuple

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import Stacks, each

from .model import Data, Model

# A0 and c get small weights, so they decide only what A leaves open. They are more often noisy.
CONSTANT_WEIGHT, COST_WEIGHT = 0.1, 1e-3
ACCURACY = 1e-4  # the error in the logarithms if uncoupled; weak coupling needs the margin
MOST_STEPS = 200  # a chain of rows needs about one step for each link


class _Fit:
    """The normal equations. Their unknowns are Stacks(variables, objective, *rows)."""

    def __init__(self, model: Model) -> None:
        backend, xp = model.backend, model.xp
        self.model, self.ones = model, backend.constant(1, model.c.shape[1])
        squares = model.constraints.squared()
        constant, cost = each(backend.squared, model.A0), model.c * model.c

        def is_nonzero(square: Array) -> Array:
            return backend.indicator(square > 0)

        def logarithm(square: Array) -> Array:
            return xp.log(backend.positive(square))

        self.pattern, logarithms = squares.mapped(is_nonzero), squares.mapped(logarithm)
        self.in_cost = is_nonzero(cost) * COST_WEIGHT
        self.per_entry = (
            self.pattern.apply(self.ones) + each(is_nonzero, constant) * CONSTANT_WEIGHT
        )
        everywhere = each(lambda count: count * 0 + 1, self.per_entry)
        self.per_variable = self.pattern.adjoint(everywhere)
        self.right_side = -self._sums(
            logarithms.adjoint(everywhere),
            logarithm(cost) * COST_WEIGHT,
            logarithms.apply(self.ones) + each(logarithm, constant) * CONSTANT_WEIGHT,
        )
        counts = self._sums(self.per_variable, self.in_cost, self.per_entry)
        self.preconditioner = each(lambda count: 1 / backend.positive(count), counts)

    def _sums(self, by_variable: Array, by_cost: Array, by_entry: Stacks) -> Stacks:
        """Sums, for each unknown, over the equations in which it appears."""
        rows = self.model.cones.row_sums(by_entry) * 2.0
        return Stacks([by_variable + by_cost, self.model.backend.total(by_cost), *rows])

    def apply(self, unknowns: Stacks) -> Stacks:
        variables, objective, *rows = unknowns
        of_rows = self.model.cones.row_additions(Stacks(rows))
        return self._sums(
            self.per_variable * variables + self.pattern.adjoint(of_rows),
            self.in_cost * (variables + objective),
            self.pattern.apply(variables) + self.per_entry * of_rows,
        )


class _Step(NamedTuple):
    """The state of conjugate gradients."""

    solution: Stacks
    residual: Stacks
    search: Stacks
    square: Array  # the residual's squared norm, in the preconditioner's metric


def log_squared_sizes(backend: Backend, data: Data) -> Array:
    """Returns the logarithm of each variable's squared size, by conjugate gradients."""
    model = data.bind(backend)
    fit = _Fit(model)

    def improve(last: _Step) -> _Step:
        image = fit.apply(last.search)
        length = last.square / model.dot(last.search, image)
        residual = last.residual - image * length
        guess = residual * fit.preconditioner
        square = model.dot(residual, guess)
        search = guess + last.search * (square / last.square)
        return _Step(last.solution + last.search * length, residual, search, square)

    search = fit.right_side * fit.preconditioner
    first = _Step(search * 0.0, fit.right_side, search, model.dot(fit.right_side, search))
    last = backend.while_loop(lambda step: step.square > ACCURACY**2, improve, first, MOST_STEPS)
    return last.solution[0]
