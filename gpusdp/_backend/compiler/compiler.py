"""Compiles a function into a program, given examples of its arguments.

The arguments are a tree (see trees.py), which may also hold frozen dataclasses. Its arrays and its
floats are the program's inputs. Everything else, integers included, is compiled in.
"""

from collections.abc import Callable, Hashable, Iterator
from operator import itemgetter
from typing import Any

from gpusdp._backend.compiler.tracing.traced import Traced
from gpusdp._backend.compiler.tracing.tracer import Tracer
from gpusdp._backend.precision import Precision
from gpusdp._backend.trees import Array

from .linker import link
from .program import SWITCHES, Program
from .teams.team import Team
from .teams.tracer import TeamTracer


class Outputs:
    """A program's results: each one's shape for one problem and its dtype, and their tree."""

    def __init__(self, tree: Any) -> None:
        self.types: list[tuple[tuple[int, ...], Any]] = []
        self.arrange = self._arranger(tree)

    def _arranger(self, tree: Any) -> Callable[[list[Array]], Any]:
        """Returns a function that builds this subtree from the list of all results."""
        if isinstance(tree, Traced):
            self.types.append((tree.shape[1:], tree.dtype))
            return itemgetter(len(self.types) - 1)
        if not isinstance(tree, tuple):
            return lambda _: tree
        kind, parts = type(tree), [*map(self._arranger, tree)]
        return lambda results: tuple.__new__(kind, [part(results) for part in parts])


def _is_record(value: Any) -> bool:
    return hasattr(type(value), "__dataclass_fields__")


def signature(tree: Any, arrays: list[Array], numbers: list[float]) -> Hashable:
    """Collects the inputs, and returns a key that is equal for calls that can share a program."""
    key: list[Any] = [type(tree)]
    for child in tree if isinstance(tree, tuple) else vars(tree).values():
        if isinstance(child, tuple):
            child = signature(child, arrays, numbers)
        elif isinstance(child, float):
            numbers.append(child)
            child = float
        elif child is None:  # it is common, and failed tests for attributes are slow
            pass
        elif hasattr(child, "shape"):
            arrays.append(child)
            child = child.shape[1:], child.dtype
        elif _is_record(child):
            child = signature(child, arrays, numbers)
        key.append(child)
    return tuple(key)


def _with_inputs(tree: Any, arrays: Iterator[Traced], numbers: Iterator[Traced]) -> Any:
    """Returns the tree with traced inputs in place of its arrays and floats."""
    if isinstance(tree, float):
        return next(numbers)
    if hasattr(tree, "shape"):
        return next(arrays)
    if isinstance(tree, tuple):
        return tuple.__new__(type(tree), [_with_inputs(child, arrays, numbers) for child in tree])
    if _is_record(tree):
        return type(tree)(**{k: _with_inputs(v, arrays, numbers) for k, v in vars(tree).items()})
    return tree


def compile_call(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    precision: Precision,
    team: Team | None = None,
) -> tuple[Program, Outputs]:
    """Returns the program for function(backend, *arguments), and its outputs.

    Its slots are the arrays of `arguments`, one array of their floats if there are any, and then
    the outputs. `SWITCHES` precede the floats. With a `team`, the program is for a GPU.
    """
    tracer = Tracer(precision) if team is None else TeamTracer(precision, team)
    arrays, numbers = list[Array](), list[float]()
    signature(arguments, arrays, numbers)
    loaded = (tracer.argument(slot, a.dtype, tuple(a.shape[1:])) for slot, a in enumerate(arrays))
    scalars = []
    if numbers:
        together = tracer.argument(len(arrays), float, (len(SWITCHES) + len(numbers),))
        scalars = [together.view((), (), len(SWITCHES) + k) for k in range(len(numbers))]
        tracer.switch_slot = len(arrays)
    result = function(tracer, *_with_inputs(arguments, loaded, iter(scalars)))
    tracer.store(result, len(arrays) + bool(numbers))
    switch_slot = tracer.switch_slot if tracer.reads_switch else None
    program = link(tracer.tape, team, precision.size)
    return program._replace(switch_slot=switch_slot), Outputs(result)
