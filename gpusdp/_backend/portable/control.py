"""Calls, choices and loops in which each problem of a batch goes its own way."""

from collections.abc import Callable
from typing import Any

from gpusdp._backend.trees import Array, Tree, map_arrays

from .batches import Batches


class Control(Batches):
    """The part of a `Backend` that stands in for Python's `if` and `while`."""

    burst = 1  # iterations between two looks at which problems have finished
    ends_bursts_early = False  # when the time of `halting.until` runs out

    def call(self, function: Callable[..., Tree], *arguments: Any) -> Tree:
        """function(backend, *arguments). A backend with kernels runs it as one program."""
        return function(self, *arguments)

    def for_later(self, tree: Any) -> Any:
        """Results of a `call` in a form that keeps all their digits for `recalled` in another."""
        return tree

    def recalled(self, kept: Any) -> Any:
        return kept

    def only_if(self, needed: Array, tree: Tree) -> Tree:
        """Marks results of a `call` that are read only for the problems where `needed` holds."""
        return tree

    def select(self, mask: Array, chosen: Tree, other: Tree) -> Tree:
        """Per problem, `chosen` where `mask` holds and `other` elsewhere."""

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
        """Per problem: carry = body(carry) while the condition holds, at most `limit` times."""
        for _ in range(limit):
            active = condition(carry)
            flags = self.download(active)  # a GPU's wait costs less than the launches that it saves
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
        """The result of attempt(setting), which also says where it failed.

        There the setting is adjusted and the attempt made again, at most `limit` times.
        """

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
        """Per problem, from (seen, state): seen = look(seen, state), unless the state `is_seen`.

        Then while goes_on(seen), at most `limit` times: state = advance(state), and look again.
        The state that is returned means nothing for the problems that do not go on.
        """

        def once(last: tuple[Any, Any]) -> tuple[Any, Any]:
            state = advance(last[1])
            return look(last[0], state), state

        first = pair if is_seen else (look(*pair), pair[1])
        return self.while_loop(lambda last: goes_on(last[0]), once, first, int(limit))

    def when(self, mask: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        """Like `select`, but skips the computation if no problem needs it."""
        return self.while_loop(lambda _: mask, lambda _: compute(), otherwise, 1)
