"""The arithmetic of shapes and steps."""

import math
from functools import lru_cache

from .kinds import Shape


@lru_cache(4096)
def packed_steps(shape: Shape, width: int) -> Shape:
    """The steps of a contiguous array. An axis of length 1 has step 0, so it broadcasts."""
    return tuple(width * math.prod(shape[i + 1 :]) * (n > 1) for i, n in enumerate(shape))


@lru_cache(4096)
def broadcast(shapes: tuple[Shape, ...]) -> Shape:
    rank = max(map(len, shapes))
    axes = [*zip(*[(1,) * (rank - len(each)) + each for each in shapes], strict=True)]
    if any(len({1, *lengths}) > 2 for lengths in axes):
        raise ValueError(f"the shapes {' and '.join(map(str, shapes))} do not broadcast")
    return tuple(map(max, axes))


@lru_cache(4096)
def merged_loops(shapes: tuple[Shape, ...], steps: tuple[Shape, ...]) -> tuple[Shape, list[Shape]]:
    """The broadcast shape, and the fewest loops that cover it: (count, step of each operand)."""
    shape = broadcast(shapes)
    padded = [(0,) * (len(shape) - len(each)) + each for each in steps]
    loops: list[Shape] = []
    for count, *along in zip(shape, *padded, strict=True):
        if count == 1:
            continue
        if loops and loops[-1][1:] == tuple(step * count for step in along):
            count *= loops.pop()[0]
        loops.append((count, *along))
    return shape, loops


def loop_operands(loops: list[Shape], levels: tuple[str, ...], arrays: str) -> dict[str, int]:
    """Loops under the names that an instruction has for them, such as `inner` and `a_inner`."""
    idle = [(1,) + (0,) * len(arrays)] * (len(levels) - len(loops))
    named = {}
    for level, (count, *steps) in zip(levels, idle + loops, strict=True):
        named[level] = count
        named |= {f"{array}_{level}": step for array, step in zip(arrays, steps, strict=True)}
    return named
