"""Calls, choices and loops in which each problem of a batch goes its own way."""

from collections.abc import Callable
from typing import Any

from gpusdp._backend.trees import Array, Tree, map_arrays

from .batches import Batches


class Control(Batches):
    """The part of a `Backend` that replaces Python's `if` and `while`."""

    burst, ends_bursts_early = 1, False

    def call(self, function: Callable[..., Tree], *arguments: Any) -> Tree:
        return function(self, *arguments)

    def pack_exact(self, tree: Any) -> Any:
        return tree

    def unpack_exact(self, kept: Any) -> Any:
        return kept

    def only_if(self, needed: Array, tree: Tree) -> Tree:
        return tree

    def select(self, mask: Array, chosen: Tree, other: Tree) -> Tree:
        def pick(a: Array, b: Array) -> Array:
            if a is b:
                return a
            return self.xp.where(self.xp.reshape(mask, (-1,) + (1,) * (a.ndim - 1)), a, b)

        return map_arrays(pick, chosen, other)

    def while_loop(
        self,
        condition: Callable[[Tree], Array],
        body: Callable[[Tree], Tree],
        carry: Tree,
        limit: int,
    ) -> Tree:
        for _ in range(limit):
            active = condition(carry)
            flags = self.download(active)  # on a GPU, this wait costs less than the work it saves
            if not flags.any():
                break
            carry = body(carry) if flags.all() else self.select(active, body(carry), carry)
        return carry

    def retry(
        self,
        attempt: Callable[[Any], tuple[Tree, Array]],
        adjust: Callable[[Any], Any],
        setting: Any,
        limit: int,
    ) -> Tree:
        def tried(setting: Any) -> tuple[Any, ...]:
            return *attempt(setting), setting

        return self.while_loop(
            lambda last: last[1], lambda last: tried(adjust(last[2])), tried(setting), limit
        )[0]

    def alternate(
        self,
        look: Callable[[Any, Any], Any],
        goes_on: Callable[[Any], Array],
        advance: Callable[[Any], Any],
        pair: tuple[Any, Any],
        limit: Any,
        is_seen: bool,
    ) -> tuple[Any, Any]:
        def once(last: tuple[Any, Any]) -> tuple[Any, Any]:
            state = advance(last[1])
            return look(last[0], state), state

        first = pair if is_seen else (look(*pair), pair[1])
        return self.while_loop(lambda last: goes_on(last[0]), once, first, int(limit))

    def when(self, mask: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        return self.while_loop(lambda _: mask, lambda _: compute(), otherwise, 1)
