"""Reads a solution in CSDP's format, which stores neither a status nor the blocks' shapes."""

from pathlib import Path
from typing import Any

import numpy as np

from gpusdp._backend.arrays import densified, to_host
from gpusdp._problem.form import Block, Form
from gpusdp._problem.result import Result

from .files import decode, read_bytes
from .sdpa_read import sdpa_text, sparse_entries
from .text import Text

SLACK, DUAL = 1, 2  # the numbers of the file's two matrices


def read_solution(path: Path, form: Form, status: str) -> Result:
    """Returns the file's vector and dual matrix as a result with this status. Ignores the slack."""
    try:
        text = sdpa_text(decode(read_bytes(path)))
        text.refuse_decimal_commas()
        vector = np.array(text.numbers(form.n, "the solution's vector", whole=False))
        blocks = _dual_blocks(text, form.blocks)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    multipliers = None if form.E is None else _multipliers(form, blocks, status == "optimal")
    if form.standard:  # the file holds the vector of the LMI problem that is its dual
        return Result(status=status, y=-vector, X=blocks, u=multipliers)
    return Result(status=status, x=vector, Z=blocks, y=multipliers)


def _dual_blocks(text: Text, blocks: tuple[Block, ...]) -> list[np.ndarray]:
    orders = np.array([-b.order if b.is_vector else b.order for b in blocks], int)
    indices, values = sparse_entries(text, range(SLACK, DUAL + 1), orders)
    matrix, number, row, column = indices.T
    duals = []
    for j, block in enumerate(blocks):
        own = (matrix == DUAL) & (number == j)
        i, k, entries = row[own], column[own], values[own]
        dual = np.zeros(block.shape, values.dtype)
        if block.is_vector:
            dual[i] = entries
        else:
            dual[k, i], dual[i, k] = entries.conj(), entries
        duals.append(dual.real if block.is_vector else dual)
    return duals


def _multipliers(form: Form, blocks: list[np.ndarray], is_point: bool) -> Any:
    """Estimates the equalities' multipliers by least squares, since the format stores none."""
    residual = to_host(form.c) * float(is_point)
    for block, dual in zip(form.blocks, blocks, strict=True):
        rows = block.coefficients.to_sparse().reshape((form.n, dual.size))
        residual = residual - (rows.conj() @ dual.ravel()).real
    columns = to_host(densified(form.E)) * 1.0
    return np.linalg.lstsq(columns if form.standard else columns.T, residual)[0]
