"""The cache for what is worked out once for a batch, and serves each of its chunks."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")


class BatchCache:
    """Holds values that depend only on what the chunks of one batch have in common.

    That is the shared arrays, the places of the zeros in the other arrays, and which blocks are
    arrows. A caller that solves such problems one after another may pass the same cache each time.
    """

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[Hashable, Any]] = {}

    def get(self, key: Hashable, make: Callable[[], Value], settings: Hashable = None) -> Value:
        """Calls `make` if the key is new, or if the settings that it depends on have changed."""
        entry = self._entries.get(key)
        if entry is None or entry[0] != settings:
            entry = self._entries[key] = settings, make()
        return entry[1]

    def get_if_shared(self, is_shared: bool, key: Hashable, make: Callable[[], Value]) -> Value:
        """Caches the value only if the batch shares the arrays that it is made from."""
        return self.get(key, make) if is_shared else make()
