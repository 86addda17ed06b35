"""A block-diagonal matrix, held as one stack for each group of like blocks."""

import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

from .._engine.trees import Array


class Blocks(tuple[Array, ...]):
    """Stacks of shape (B, k, m, m), or one number per block, (B, k), with their arithmetic.

    A factor may be a Python number, a number per problem (B, 1), or Blocks of a number per block.
    """

    __array_ufunc__ = None

    def __add__(self, other: Any) -> "Blocks":
        return each(operator.add, self, other)

    def __sub__(self, other: Any) -> "Blocks":
        return each(operator.sub, self, other)

    def __neg__(self) -> "Blocks":
        return each(operator.neg, self)

    def __mul__(self, factor: Any) -> "Blocks":
        if isinstance(factor, float) and factor == 1:
            return self
        factors = factor if isinstance(factor, Blocks) else [factor] * len(self)
        return each(_scale, self, factors)


def _scale(stack: Array, factor: Any) -> Array:
    missing = stack.ndim - getattr(factor, "ndim", stack.ndim)
    return stack * (factor[(..., *[None] * missing)] if missing else factor)


def each(function: Callable[..., Array], *blocks: Iterable[Any]) -> Blocks:
    """`function` applied group by group."""
    return Blocks(function(*stacks) for stacks in zip(*blocks, strict=True))


def add_up(terms: Iterable[Array]) -> Array:
    return reduce(operator.add, terms)
