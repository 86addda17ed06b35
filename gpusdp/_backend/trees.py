"""Trees: the nested tuples of arrays that hold problem data and solver state.

Every array has a leading batch axis, of length 1 if the batch shares it. Anything that is neither
a tuple nor an array is a setting: it is passed along, and must be hashable.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Array = Any
Tree = TypeVar("Tree")


def map_arrays[Same](function: Callable[..., Any], tree: Same, *others: Any) -> Same:
    """Returns the tree with `function` applied to each array and its counterparts in `others`."""
    if not isinstance(tree, tuple):
        return function(tree, *others) if hasattr(tree, "shape") else tree
    if others:
        children = [map_arrays(function, *each) for each in zip(tree, *others, strict=True)]
    else:  # a fast path, since a small solve spends much of its time here
        children = [
            function(child) if hasattr(child, "shape") else map_arrays(function, child)
            for child in tree
        ]
    return tuple.__new__(type(tree), children)


def flatten(tree: Any, arrays: list[Array]) -> Hashable:
    """Appends the tree's arrays to `arrays`. Returns a key of its layout, batch size aside."""
    key: list[Any] = [type(tree)]
    for child in tree if isinstance(tree, tuple) else (tree,):
        if isinstance(child, tuple):
            child = flatten(child, arrays)
        elif hasattr(child, "shape"):
            arrays.append(child)
            child = child.shape[1:], child.dtype
        key.append(child)
    return tuple(key)
