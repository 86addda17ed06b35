"""A cache for values that are computed once per batch and reused by each of its chunks."""

from collections.abc import Callable, Hashable
from typing import Any


class BatchCache:
    """Holds values that depend only on what the chunks of one batch have in common.

    The chunks have the same shared arrays, the same sparsity pattern in the other arrays, and the
    same arrow blocks. A caller may reuse a cache only for problems that agree in all three.
    """

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[Hashable, Any]] = {}

    def get[Value](
        self, key: Hashable, make: Callable[[], Value], settings: Hashable = None
    ) -> Value:
        """Returns the cached value, calling `make` if the key is new or `settings` has changed."""
        entry = self._entries.get(key)
        if entry is None or entry[0] != settings:
            entry = self._entries[key] = settings, make()
        return entry[1]

    def get_if_shared[Value](
        self, is_shared: bool, key: Hashable, make: Callable[[], Value]
    ) -> Value:
        """Caches the value only if the batch shares the arrays that it is made from."""
        return self.get(key, make) if is_shared else make()
