"""An element of a product of cones, held as one array for each stack of like cones."""

import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

from gpusdp._backend.trees import Array


class Stacks(tuple[Array, ...]):
    """A tuple of arrays whose first axes are (batch, cone), with the arithmetic of a vector.

    It can be multiplied by a Python number, a number per problem (B, 1), or Stacks with no more
    axes than its own.
    """

    __array_ufunc__ = None

    def __add__(self, other: Any) -> Stacks:
        return each(operator.add, self, other)

    def __sub__(self, other: Any) -> Stacks:
        return each(operator.sub, self, other)

    def __neg__(self) -> Stacks:
        return each(operator.neg, self)

    def __mul__(self, factor: Any) -> Stacks:
        if isinstance(factor, float) and factor == 1:
            return self
        factors = factor if isinstance(factor, Stacks) else [factor] * len(self)
        return each(scaled, self, factors)


def scaled(stack: Array, factor: Any) -> Array:
    """Multiplies the stack by `factor`, whose axes are matched to the stack's leading ones."""
    missing = stack.ndim - getattr(factor, "ndim", stack.ndim)
    return stack * (factor[(..., *[None] * missing)] if missing else factor)


def each(function: Callable[..., Array], *stacks: Iterable[Any]) -> Stacks:
    """Applies `function` stack by stack."""
    return Stacks(function(*arguments) for arguments in zip(*stacks, strict=True))


def add_up(terms: Iterable[Array]) -> Array:
    return reduce(operator.add, terms)
