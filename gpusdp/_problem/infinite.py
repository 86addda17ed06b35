"""Replaces infinite bounds, which are the rows of diagonal blocks whose constant is +inf.

Solves, checks and gradients work on a finite problem, in which each such row reads 1 >= 0. In
standard form the row is an entry of X that costs 1 and is in no constraint, so it ends at 0.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import device_context, filled, kind_of, namespace_of, to_host

from .cone_types import NONNEGATIVE
from .form import Block, Form

# The most numbers that one part may copy: 128 MB, which is enough small problems to fill a GPU.
PART_NUMBERS = 1 << 24
# Members with the same infinite rows can keep sharing their coefficients if they are solved apart
# from the rest. That is done if their copies would total at least this many numbers. Copying fewer
# is cheaper than setting up another solve.
SHARING_NUMBERS = 1 << 16
TINY_UNITS = 1e-4  # if some constant is at least this large, replacing +inf by 1 does no harm

Rows = dict[int, np.ndarray]  # maps a block's index to the host mask ([B,] m) of its infinite rows


class FinitePart(NamedTuple):
    """Some members of a batch, with their infinite bounds replaced."""

    members: np.ndarray
    form: Form
    rows: Rows


def _has_infinity(block: Block) -> bool:
    constant = block.constant
    if block.cone != NONNEGATIVE or kind_of(constant) != "f" or 0 in constant.shape:
        return False
    if isinstance(constant, np.ndarray):
        return bool(constant.max() == math.inf)
    with device_context(constant):
        return float(namespace_of(constant).max(constant)) == math.inf


def infinite_rows(form: Form) -> Rows:
    """Finds the infinite rows, if any. A mask has a batch axis only if the members differ."""
    found = (
        (j, np.isinf(to_host(b.constant))) for j, b in enumerate(form.blocks) if _has_infinity(b)
    )
    return {j: _shared_if_equal(mask) for j, mask in found}


def _shared_if_equal(mask: np.ndarray) -> np.ndarray:
    return mask[0] if mask.ndim == 2 and (mask == mask[0]).all() else mask


def _replacement(form: Form) -> float:
    """Returns the constant that replaces +inf: 1, or the largest finite constant if all are tiny.

    A constant of 1 would hide the scale of a problem that is posed in tiny units.
    """
    largest = 0.0
    for constant in (*(block.constant for block in form.blocks), form.f):
        if constant is not None and largest < TINY_UNITS:
            sizes = abs(constant.data if sp.issparse(constant) else to_host(constant))
            largest = max(largest, float(sizes.max(initial=0, where=np.isfinite(sizes))))
    return largest if 0 < largest < TINY_UNITS else 1.0


def finite(form: Form, rows: Rows) -> Form:
    """Replaces the infinite rows of the whole form at once. `finite_parts` uses less memory."""
    blocks, replacement = list(form.blocks), _replacement(form) if rows else 1.0
    for j, mask in rows.items():
        constant, coefficients = blocks[j].constant, blocks[j].coefficients
        blocks[j] = blocks[j]._replace(
            constant=filled(constant, mask, replacement),
            coefficients=coefficients.without_rows(mask),
        )
    return form._replace(blocks=tuple(blocks))


def _groups(form: Form, rows: Rows) -> Iterator[tuple[np.ndarray, int]]:
    """Yields the members to solve together, and how many shared numbers each has to copy."""
    differing = [j for j, mask in rows.items() if mask.ndim == 2 and form.blocks[j].is_shared]
    if not differing:
        yield np.arange(form.size), 0
        return
    copied = sum(form.n * form.blocks[j].order for j in differing)
    bits = np.packbits(np.concatenate([rows[j] for j in differing], axis=1), axis=1)
    patterns = np.ascontiguousarray(bits).view(f"V{bits.shape[1]}").ravel()
    _, pattern, counts = np.unique(patterns, return_inverse=True, return_counts=True)
    is_common = counts * copied >= SHARING_NUMBERS
    for common in np.flatnonzero(is_common):
        yield np.flatnonzero(pattern == common), 0
    yield np.flatnonzero(~is_common[pattern]), copied


def finite_parts(form: Form, rows: Rows) -> Iterator[FinitePart]:
    """Splits the batch into finite parts of bounded size, and builds each one on demand."""
    batched = form.batched_numbers
    for group, copied in _groups(form, rows):
        width = max(1, PART_NUMBERS // max(1, batched + copied))
        for first in range(0, len(group), width):
            members = group[first : first + width]
            if len(members) == form.size:
                yield FinitePart(members, finite(form, rows), rows)
                continue
            is_run = members[-1] - members[0] == len(members) - 1  # a slice makes no copy
            some = form.members(slice(members[0], members[-1] + 1) if is_run else members)
            own = infinite_rows(some)
            yield FinitePart(members, finite(some, own), own)
