"""The backend's loops, as jumps. A loop's carry has buffers of its own, which each pass overwrites.

The lanes of a group go through a loop together, until none has a reason to stay.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..portable.backend import Backend
from ..trees import Array, Tree, flatten, map_arrays
from .instructions import FUNCTIONS
from .kinds import TRUTH
from .namespace import Namespace
from .tape import Tape, buffer_of
from .traced import PER_PROBLEM, Traced, constant, elementwise


class TracedLoops(Backend):
    def __init__(self) -> None:
        super().__init__(Namespace, "tracer")
        self.tape = Tape()
        self._wanted: Traced | None = None  # the lanes whose results will be kept, if not all

    def while_loop(
        self,
        condition: Callable[[Tree], Array],
        body: Callable[[Tree], Tree],
        carry: Tree,
        limit: int,
    ) -> Tree:
        carry, passes = self._own((carry, self.constant(0) if limit > 1 else None))
        if limit < 1:
            return carry
        with self.tape.loop() as top:
            active = self._going(condition(carry), passes, limit)
            with self.tape.unless_none(active.start), self._only_for(active):
                self._commit(carry, body(carry), active)
                if passes is not None:
                    self._commit(passes, passes + 1)
                    self.tape.jump_back(top)
        return carry

    def retry(
        self,
        attempt: Callable[[Any], tuple[Tree, Array]],
        adjust: Callable[[Any], Any],
        setting: Any,
        limit: int,
    ) -> Tree:
        """A lane that has succeeded just repeats its attempt, so no result is copied."""
        setting, passes = self._own((setting, self.constant(0)))
        with self.tape.loop() as top:
            result, failed = attempt(setting)
            again = self._going(failed, passes, limit)
            with self.tape.unless_none(again.start):
                self._commit(setting, adjust(setting), again)
                self._commit(passes, passes + 1)
                self.tape.jump_back(top)
        return result

    def alternate(
        self,
        look: Callable[[Any, Any], Any],
        goes_on: Callable[[Any], Array],
        advance: Callable[[Any], Any],
        pair: tuple[Any, Any],
        limit: Any,
        is_seen: bool,
    ) -> tuple[Any, Any]:
        """Each function is traced once. A lane that has stopped goes on advancing, unheeded."""
        is_new = constant(self.tape, np.full(PER_PROBLEM, not is_seen))
        with self.tape.hoisting():
            (seen, state), is_new, passes = self._own((pair, is_new, self.constant(0)))
            with self.tape.loop() as top:
                with self._only_for(is_new):
                    update = look(seen, state)
                active = self._going(
                    self.xp.where(is_new, goes_on(update), goes_on(seen)), passes, limit
                )
                self._commit(seen, update, is_new)
                with self.tape.unless_none(active.start), self._only_for(active):
                    self._commit((state, is_new, passes), (advance(state), active, passes + 1))
                    self.tape.jump_back(top)
        return seen, state

    def _going(self, mask: Traced, passes: Traced | None, limit: Any) -> Traced:
        if mask.type != (TRUTH, PER_PROBLEM):
            raise TypeError(f"a condition is a truth value per problem, not {mask.type}")
        mask = mask if passes is None else mask & (passes < limit)
        mask = mask if self._wanted is None else mask & self._wanted
        return elementwise("copy", mask) if passes is self._wanted is None else mask

    @contextmanager
    def _only_for(self, lanes: Traced) -> Iterator[None]:
        """Other lanes may hold anything, and must not keep inner loops going."""
        outer, self._wanted = self._wanted, lanes
        yield
        self._wanted = outer

    def _own(self, tree: Tree) -> Tree:
        def copy(array: Traced) -> Traced:
            own = Traced(self.tape, self.tape.allocate(array.cells), array.shape, array.kind)
            self._overwrite(own, array, self.tape.entries)
            return own

        return map_arrays(copy, tree)

    def _overwrite(self, old: Traced, new: Traced, copies: dict[int, tuple[int, int]]) -> None:
        tape, source = self.tape, new.contiguous().start
        if old.cells == 1:
            operands = {"function": FUNCTIONS["COPY"], "a": source, "b": source, "c": source}
            index = tape.record("Scalar", old.type, out=old.start, **operands)
        else:
            operands = {"out_step": 0, "rows": 1, "count": old.cells, "source": source}
            index = tape.record("Place", old.type, out=old.start, **operands)
        if buffer_of(source) and tape.sizes[buffer_of(source)] == old.cells:
            copies[index] = buffer_of(source), buffer_of(old.start)

    def _commit(self, carry: Any, update: Any, active: Traced | None = None) -> None:
        """Overwrites the carry: in the active lanes, or in all."""
        olds, news = list[Traced](), list[Traced]()
        if flatten(carry, olds) != flatten(update, news):
            raise TypeError("the body of a loop changed the shape or the kind of its carry")
        overwritten, changes = {buffer_of(old.start) for old in olds}, []
        for old, new in zip(olds, news, strict=True):
            if new is old:
                continue
            mask = active
            if active is not None and new.choice and new.choice[2] is old:  # one pass does both
                mask, new = active & new.choice[0].view(PER_PROBLEM, (0, 0)), new.choice[1]
            is_at_risk = buffer_of(new.start) in overwritten
            changes.append((old, elementwise("copy", new) if is_at_risk else new, mask))
        for old, new, mask in changes:
            if mask is None:
                self._overwrite(old, new, self.tape.commits)
            elif old.cells == 1:
                operands = {"a": mask.start, "b": new.start, "c": old.start}
                self.tape.record(
                    "Scalar", old.type, function=FUNCTIONS["WHERE"], out=old.start, **operands
                )
            else:
                operands = {
                    "mask": mask.start,
                    "chosen": new.contiguous().start,
                    "other": old.start,
                }
                self.tape.record("Choose", old.type, out=old.start, count=old.cells, **operands)
