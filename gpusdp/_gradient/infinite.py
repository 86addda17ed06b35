"""Differentiates a batch that may have infinite bounds. The gradient for such a row is 0."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import filled, pick_members, to_host
from gpusdp._backend.trees import Array, map_arrays
from gpusdp._options.checked import Options
from gpusdp._problem.form import ArrayKey, Form
from gpusdp._problem.infinite import FinitePart, finite_parts, infinite_rows

from .batch import Request, differentiate


def differentiate_with_infinite_bounds(
    form: Form, request: Request, options: Options
) -> tuple[list[Any], np.ndarray]:
    """Applies `differentiate` to each finite part of the batch, and combines the results.

    If any bound is infinite, the gradients are returned on the host.
    """
    if not (rows := infinite_rows(form)):
        return differentiate(form, request, options)
    totals: dict[int, np.ndarray] = {}  # keyed by index in `Form.arrays`
    flags, keys = np.zeros(form.size, bool), form.array_keys()
    for part in finite_parts(form, rows):
        found, flags[part.members] = differentiate(part.form, _request_of(part, request), options)
        masks = {ArrayKey("constant", j): mask for j, mask in part.rows.items()}
        masks |= {ArrayKey("coefficients", j): mask[..., None, :] for j, mask in part.rows.items()}
        for place, (array, ndim) in enumerate(form.arrays()):
            if found[place] is None:
                continue
            share = _contribution(found[place], array, ndim, masks.get(keys[place]))
            if array.ndim == ndim:
                totals[place] = totals.get(place, 0) + share
                continue
            if place not in totals:
                totals[place] = np.zeros(array.shape, share.dtype)
            totals[place][part.members] = share
    arrays = [
        sp.coo_array((totals[place], array.coords), shape=array.shape)
        if place in totals and sp.issparse(array)
        else totals.get(place)
        for place, (array, _) in enumerate(form.arrays())
    ]
    return arrays, flags


def _request_of(part: FinitePart, request: Request) -> Request:
    """Restricts the request to a part's members, and zeroes the weights of its infinite rows.

    The slack and the dual of an infinite row are constants, so they contribute no gradient.
    """

    def own(array: Array) -> Array:
        return array if array.shape[0] == 1 else pick_members(array, part.members)

    def unweighted(blocks: Any) -> Any:
        return blocks and tuple(
            filled(block, part.rows[j], 0.0) if j in part.rows else block
            for j, block in enumerate(blocks)
        )

    solution, weights = map_arrays(own, (request.solution, request.weights))
    return request._replace(
        solution=solution,
        weights=weights._replace(S=unweighted(weights.S), Z=unweighted(weights.Z)),
        is_optimal=request.is_optimal[part.members],
    )


def _contribution(found: Any, array: Any, ndim: int, mask: np.ndarray | None) -> np.ndarray:
    """Returns a part's contribution to the gradient for `array` (its stored entries, if sparse)."""
    if sp.issparse(found):
        if mask is None:
            return np.asarray(found.data)
        entries = np.zeros(array.nnz)
        entries[~mask[0, array.coords[1]]] = found.data
        return entries
    found = to_host(found) if mask is None else filled(to_host(found), mask, 0.0)
    found = found.sum(axis=0) if found.ndim > ndim == array.ndim else found
    return np.asarray(found[array.coords] if sp.issparse(array) else found)
