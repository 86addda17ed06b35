"""The backend's loops, as jumps.

A loop's *carry* is the state that it passes on. The carry has buffers of its own, which each pass
overwrites (a *commit*). The lanes of a group go through a loop together, until all have finished.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpusdp._backend.compiler.instructions import FUNCTIONS, NO_ARRAY
from gpusdp._backend.compiler.program import BURST_SWITCH, OTHER_SWITCH
from gpusdp._backend.compiler.tape import ALWAYS, Tape, buffer_of
from gpusdp._backend.portable.backend import PortableBackend
from gpusdp._backend.trees import Array, Tree, map_arrays

from .kinds import REAL, TRUTH
from .layouts import PER_PROBLEM, layout_of
from .namespace import Namespace
from .traced import SCALAR, Traced, constant, elementwise

_COPY, _WHERE = FUNCTIONS["COPY"], FUNCTIONS["WHERE"]


class TracedLoops(PortableBackend):
    def __init__(self) -> None:
        super().__init__(Namespace, "tracer")
        self.tape = Tape()
        self._live_lanes: Traced | None = None  # the lanes whose results will be kept, if not all
        self._may_regroup = True  # a program has at most one Regroup, in an outermost loop
        self.switch_slot: int | None = None  # see `Program`
        self.reads_switch = False

    def select(self, mask: Array, chosen: Tree, other: Tree) -> Tree:
        _require_condition(mask)

        def pick(a: Traced, b: Traced) -> Traced:
            return a if a is b else self.xp.where(mask.view((1,) * a.ndim, None), a, b)

        return map_arrays(pick, chosen, other)

    def while_loop(
        self,
        condition: Callable[[Tree], Array],
        body: Callable[[Tree], Tree],
        carry: Tree,
        limit: int,
    ) -> Tree:
        if limit < 1:
            return carry
        carry, passes = self._new_carry((carry, self.constant(0) if limit > 1 else None))
        top = len(self.tape.entries)
        with self.tape.scope():  # what the condition has computed from the carry goes stale
            may_regroup, self._may_regroup = self._may_regroup, False
            active = self._active_lanes(condition(carry), passes, limit)
            self._may_regroup = may_regroup
            with self.tape.if_any(active.start), self._only_for(active):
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
        """Lets lanes that have succeeded repeat their attempt, so that no result is copied."""
        setting, passes = self._new_carry((setting, self.constant(0)))
        top = len(self.tape.entries)
        may_regroup, self._may_regroup = self._may_regroup, False
        result, failed = attempt(setting)
        self._may_regroup = may_regroup
        again = self._active_lanes(failed, passes, limit)
        with self.tape.if_any(again.start):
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
        """Traces each function once. A finished lane keeps advancing, but its `seen` is fixed."""
        tape, is_new = self.tape, constant(self.tape, np.full(PER_PROBLEM, not is_seen))
        with tape.hoisting(), tape.scope():
            (seen, state), is_new, passes = self._new_carry((pair, is_new, self.constant(0)))
            top = len(tape.entries)
            with self._only_for(is_new):
                update = look(seen, state)
            wants_more = self.xp.where(is_new, goes_on(update), goes_on(seen))
            active = self._active_lanes(wants_more, passes, self._switched(limit))
            self._commit(seen, update, is_new)
            if self._live_lanes is None and self._may_regroup:
                tape.record("Regroup", mask=active.start, live=0)  # the linker gives it its table
                self._may_regroup = False
            with tape.if_any(active.start), self._only_for(active):
                self._commit((state, is_new, passes), (advance(state), active, passes + 1))
                tape.jump_back(top)
        return seen, state

    def _switched(self, limit: Any) -> Any:
        """Returns the limit times its switch, which is loaded in every pass and never hoisted."""
        if self.switch_slot is None:
            return limit
        self.reads_switch, layout = True, layout_of(REAL, PER_PROBLEM)
        own = BURST_SWITCH if type(limit) is Traced else OTHER_SWITCH
        out = self.tape.allocate(count := own + 1)
        row = {"out_step": 0, "rows": 1, "count": count, "source_step": count, "offsets": NO_ARRAY}
        self.tape.record("Load", (REAL, (1, count)), out, out=out, source=self.switch_slot, **row)
        return Traced(self.tape, out + own, layout) * limit

    def _active_lanes(self, mask: Traced, passes: Traced | None, limit: Any) -> Traced:
        """Returns the mask of lanes that go on, in a buffer that no commit changes."""
        _require_condition(mask)
        mask = mask if passes is None else mask & (passes < limit)
        mask = mask if self._live_lanes is None else mask & self._live_lanes
        return elementwise("copy", mask) if passes is self._live_lanes is None else mask

    @contextmanager
    def _only_for(self, lanes: Traced) -> Iterator[None]:
        """Lets only these lanes keep inner loops going, since the others may hold garbage."""
        outer, self._live_lanes = self._live_lanes, lanes
        yield
        self._live_lanes = outer

    def _new_carry(self, tree: Tree) -> Tree:
        """Copies the tree into new buffers, which a loop may overwrite."""

        def copy(array: Traced) -> Traced:
            layout = layout_of(array.kind, array.shape)
            own = Traced(self.tape, self.tape.allocate(layout.cells), layout)
            self._overwrite(own, array, self.tape.carry_inits)
            return own

        return map_arrays(copy, tree)

    def _overwrite(self, old: Traced, new: Traced, copies: dict[int, tuple[int, int]]) -> None:
        tape, type, cells = self.tape, old.layout.type, old.layout.cells
        if cells == 1:
            source = new.start
            tape.entries.append(((SCALAR, old.start, _COPY, source, source, source), type, ALWAYS))
        else:
            source = new.contiguous().start
            tape.record(
                "Place", type, out=old.start, out_step=0, rows=1, count=cells, source=source
            )
        if (buffer := buffer_of(source)) and tape.sizes[buffer] == cells:
            copies[len(tape.entries) - 1] = buffer, buffer_of(old.start)

    def _commit(self, carry: Any, update: Any, active: Traced | None = None) -> None:
        """Overwrites the carry: in the active lanes, or in all."""
        tape, pairs, changes = self.tape, _changed(carry, update), []
        overwritten = {buffer_of(old.start) for old, _ in pairs}
        for old, new in pairs:
            mask = active
            if active is not None and new.choice and new.choice[2] is old:  # one pass does both
                mask, new = active & new.choice[0].view(PER_PROBLEM, None), new.choice[1]
            is_at_risk = buffer_of(new.start) in overwritten
            changes.append((old, elementwise("copy", new) if is_at_risk else new, mask))
        for old, new, mask in changes:
            type, cells, out = old.layout.type, old.layout.cells, old.start
            if mask is None:
                self._overwrite(old, new, tape.commits)
            elif cells == 1:
                tape.entries.append(
                    ((SCALAR, out, _WHERE, mask.start, new.start, out), type, ALWAYS)
                )
            else:
                arrays = {"chosen": new.contiguous().start, "other": out}
                tape.record("Choose", type, out=out, count=cells, mask=mask.start, **arrays)


def _require_condition(mask: Traced) -> None:
    if mask.layout.type != (TRUTH, PER_PROBLEM):
        raise TypeError(f"a condition is a truth value per problem, not {mask.layout.type}")


def _changed(carry: Any, update: Any) -> list[tuple[Traced, Traced]]:
    """Returns (old, new) for each array of the carry that a pass has changed."""
    if carry is update:
        return []
    if type(carry) is type(update) is Traced and carry.layout.type == update.layout.type:
        return [(carry, update)]
    if isinstance(carry, tuple) and isinstance(update, tuple) and len(carry) == len(update):
        return [pair for pairs in map(_changed, carry, update, strict=True) for pair in pairs]
    raise TypeError("the body of a loop changed the shape or the kind of its carry")
