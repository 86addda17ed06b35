"""Shapes, steps (strides, counted in cells) and broadcasting for traced arrays."""

from functools import lru_cache

from .kinds import COMPLEX, REAL, Shape

PER_PROBLEM = (1, 1)


class Layout:
    """A traced array's kind, shape and steps. `layout_of` caches them, so they make fast keys."""

    def __init__(self, kind: str, shape: Shape, steps: Shape | None, sign: int) -> None:
        cells, packed = 1 + (kind == COMPLEX), []
        for length in reversed(shape):
            packed.append(cells * (length > 1))  # a step of 0 lets an axis broadcast
            cells *= length
        self.kind, self.shape, self.type, self.cells = kind, shape, (kind, shape), cells
        self.steps = tuple(packed[::-1]) if steps is None else steps
        self.sign = sign  # -1 if it is the conjugate of what the buffer holds
        self.is_packed = sign > 0 and self.steps == tuple(packed[::-1])
        self.is_number = kind == REAL and shape == PER_PROBLEM
        self.is_scalar = kind == REAL and shape in (PER_PROBLEM, ())


@lru_cache(4096)
def layout_of(kind: str, shape: Shape, steps: Shape | None = None, sign: int = 1) -> Layout:
    return Layout(kind, shape, steps, sign)


def broadcast(shapes: tuple[Shape, ...]) -> Shape:
    result = max(shapes, key=len)
    for shape in shapes:
        if shape and shape != result:
            pairs = [*zip((1,) * (len(result) - len(shape)) + shape, result, strict=True)]
            if [a for a, b in pairs if a != b and a != 1 != b]:
                raise ValueError(f"the shapes {' and '.join(map(str, shapes))} do not broadcast")
            result = tuple(map(max, pairs))
    return result


def merged_loops(shapes: tuple[Shape, ...], steps: tuple[Shape, ...]) -> tuple[Shape, list[Shape]]:
    """Returns the broadcast shape, and the fewest loops (count, *steps) that cover it."""
    shape = broadcast(shapes)
    padded = [(0,) * (len(shape) - len(each)) + each for each in steps]
    loops: list[Shape] = []
    for count, *along in zip(shape, *padded, strict=True):
        if count == 1:
            continue
        if loops and loops[-1][1:] == tuple([step * count for step in along]):
            count *= loops.pop()[0]
        loops.append((count, *along))
    return shape, loops


def padded_loops(loops: list[Shape], depth: int, arrays: int) -> list[Shape]:
    """Pads to `depth` loops. Returns their counts, then each array's steps along them."""
    return [*zip(*[(1,) + (0,) * arrays] * (depth - len(loops)), *loops, strict=True)]
