"""Nested tuples of arrays, which is how problem data and solver state travel.

Every array has a leading batch axis, of length 1 if the batch shares it. Anything that is neither
a tuple nor an array is a setting: it is passed along, and must be hashable.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

Array = Any
Tree = TypeVar("Tree")


def map_arrays(function: Callable[..., Any], tree: Tree, *others: Any) -> Tree:
    """The tree with `function` applied to each array and its counterparts in `others`."""
    if isinstance(tree, tuple):
        children = [map_arrays(function, *each) for each in zip(tree, *others, strict=True)]
        return tuple.__new__(type(tree), children)
    return function(tree, *others) if hasattr(tree, "shape") else tree


def flatten(tree: Any, arrays: list[Array]) -> Hashable:
    """Appends the tree's arrays to `arrays`, and returns a key for all but their batch axis."""
    if isinstance(tree, tuple):
        return (type(tree), *[flatten(child, arrays) for child in tree])
    if hasattr(tree, "shape"):
        arrays.append(tree)
        return tree.shape[1:], tree.dtype
    return tree


def refill(tree: Tree, arrays: Iterator[Array]) -> Tree:
    """The tree with its arrays replaced, in the order that `flatten` lists them."""
    return map_arrays(lambda _: next(arrays), tree)
