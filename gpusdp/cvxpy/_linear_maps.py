"""Applies CVXPY's one-at-a-time changes of variables to a whole batch, by probing them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp


def dense(value: Any) -> np.ndarray:
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def apply_to_rows(function: Callable[[np.ndarray], Any], rows: np.ndarray) -> np.ndarray:
    """A linear function of a real vector, for each of `rows`, from a few calls of it."""
    length: int = rows.shape[1]
    random: np.ndarray = np.random.default_rng(0).standard_normal(length)
    ones, numbered, check = (
        dense(function(v)) for v in (np.ones(length), np.arange(1.0, length + 1), random)
    )

    def selection(part: Callable[[np.ndarray], np.ndarray], vectors: np.ndarray) -> np.ndarray:
        """Supposing that each output is a multiple of one input, as it nearly always is."""
        weights = part(ones)
        source = np.rint(part(numbered) / np.where(weights == 0, 1, weights)).astype(int) - 1
        return np.where(weights == 0, 0, vectors[:, np.clip(source, 0, length - 1)] * weights)

    def guess(vectors: np.ndarray) -> np.ndarray:
        real = selection(np.real, vectors)
        return real + 1j * selection(np.imag, vectors) if np.iscomplexobj(check) else real

    if np.allclose(guess(random[None])[0], check, rtol=1e-12, atol=0):
        return guess(rows)
    images = [dense(function(np.eye(1, length, k)[0])) for k in range(length)]
    return np.tensordot(rows, np.array(images), 1)
