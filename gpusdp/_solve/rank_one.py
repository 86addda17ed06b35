"""Recognises dense constraint matrices of rank one, whose Schur rows need no matrix product."""

import numpy as np

from .._backends.portable import Backend
from .._blocks.operators import SparseData


def with_rank_one_factors(backend: Backend, data: SparseData) -> SparseData:
    """Adds v and the sign for each heavy variable whose matrix is sign * v v' in every block."""
    pattern = data.pattern
    if not len(pattern.heavy):
        return data
    values, blocks = backend.download(data.values)[0], np.arange(pattern.blocks)
    by_variable = np.argsort(pattern.variable, kind="stable")
    starts = np.searchsorted(pattern.variable[by_variable], np.arange(pattern.n + 1))
    variables, vectors, signs = [], [], []
    for variable in pattern.heavy.tolist():
        mine = by_variable[starts[variable] : starts[variable + 1]]
        if not (pattern.row[mine] == pattern.column[mine]).any():
            continue
        matrix = np.zeros((pattern.blocks, pattern.order, pattern.order), values.dtype)
        matrix.flat[pattern.position[mine]] = values[mine]
        matrix += matrix.mT.conj()
        place = np.abs(matrix.diagonal(axis1=1, axis2=2)).argmax(axis=1)
        pivot = matrix[blocks, place, place].real[:, None, None]
        vector = matrix[blocks, :, place][..., None] / np.sqrt(np.abs(pivot) + (pivot == 0))
        rest = matrix - np.sign(pivot) * vector * vector.mT.conj()
        if (np.abs(rest) <= 1e-15 * np.abs(pivot)).all():
            variables.append(variable)
            vectors.append(vector)
            signs.append(np.sign(pivot))
    if not variables:
        return data
    arrays = (backend.upload(np.array(each)[None]) for each in (vectors, signs))
    return SparseData(pattern, data.values, tuple(variables), *arrays)
