"""What one solve has worked out, and the next of a like problem need not work out again."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Made = TypeVar("Made")


class Kept:
    """Its owner vouches that its problems are like the chunks of one batch, and more: they share
    the arrays that have no batch axis, have their zeros in the same places of the others, and
    have the arrow blocks that the first had."""

    def __init__(self) -> None:
        self._made: dict[str, tuple[Hashable, Any]] = {}

    def made(self, name: str, settings: Hashable, make: Callable[[], Made]) -> Made:
        """Made anew only when the settings that it depends on have changed."""
        if name not in self._made or self._made[name][0] != settings:
            self._made[name] = settings, make()
        return self._made[name][1]
