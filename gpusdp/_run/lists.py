"""Gathers the problems of a list into batches, each of one shape."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import device_context, namespace_of, to_host
from gpusdp._backend.trees import Array, map_arrays
from gpusdp._problem.answer import Start
from gpusdp._problem.form import Form

SMALL_SPARSE = 50_000  # a sparse array with no more entries is made dense, to join a batch


def _signature(form: Form) -> Hashable:
    """Returns a key that is equal for the problems that can share a batch."""

    def of(array: Array) -> Hashable:
        if sp.issparse(array) and np.prod(array.shape, dtype=float) > SMALL_SPARSE:
            return array.shape, array.data.tobytes(), *(axis.tobytes() for axis in array.coords)
        place = "cpu" if sp.issparse(array) else str(getattr(array, "device", None))
        return tuple(array.shape), str(array.dtype), place

    kinds = tuple(block.cone for block in form.blocks)
    sides = form.standard, form.offset, form.maximize
    return sides, str(type(form.like)), kinds, *(of(array) for array, _ in form.arrays())


def _stack(arrays: Sequence[Array]) -> Array:
    """Stacks the arrays along a batch axis, or returns the first if all are equal."""
    first = arrays[0]
    large = sp.issparse(first) and np.prod(first.shape, dtype=float) > SMALL_SPARSE
    if large or all(array is first for array in arrays):
        return first
    arrays = [array.toarray() if sp.issparse(array) else array for array in arrays]
    xp = namespace_of(arrays[0])
    with device_context(arrays[0]):
        stacked = xp.stack(arrays)
        return arrays[0] if bool(xp.all(stacked == arrays[0])) else stacked


def batch_alike(forms: Sequence[Form]) -> list[tuple[list[int], Form]]:
    """Returns the batches, each with the positions that its members have in the list."""
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for place, form in enumerate(forms):
        alike[_signature(form) if form.batch is None else place].append(place)
    batches = []
    for places in alike.values():
        form = forms[places[0]]
        if len(places) > 1:
            columns = zip(*([a for a, _ in forms[place].arrays()] for place in places), strict=True)
            form = form.with_arrays([*map(_stack, columns)], len(places))
            exact = [all(forms[p].blocks[j].exact for p in places) for j in range(len(form.blocks))]
            form = form._replace(
                blocks=tuple(b._replace(exact=e) for b, e in zip(form.blocks, exact, strict=True))
            )
        batches.append((places, form))
    return batches


def joined_starts(starts: Sequence[Start]) -> Start:
    """Joins the starts of one batch. Members without a warm start get NaN, which is ignored."""
    warm = [start for start in starts if start.is_warm]
    if len(starts) == 1 or not warm:
        return starts[0]  # a start that is not warm is the method's own, and the same for all
    sample = map_arrays(to_host, warm[0])
    unknown = map_arrays(lambda array: np.full(array.shape, np.nan), sample)
    known = (map_arrays(to_host, start) if start.is_warm else unknown for start in starts)
    return map_arrays(lambda *arrays: np.concatenate(arrays), *known)
