"""Machine-readable output: one CSV row per problem, and numbers that JSON can hold."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from gpusdp._backend.arrays import to_host
from gpusdp._problem.result import Result

COLUMNS = (
    "index",
    "status",
    "objective",
    "dual_objective",
    "iterations",
    *(f"error{i}" for i in range(1, 7)),
)


def result_rows(result: Result, first: int = 0) -> Iterator[tuple[Any, ...]]:
    columns = result.status, result.objective, result.dual_objective, result.iterations
    errors = to_host(result.errors).reshape(-1, 6).T.tolist()
    indices = range(first, first + len(errors[0]))
    return zip(
        indices, *(np.atleast_1d(to_host(c)).tolist() for c in columns), *errors, strict=True
    )


def finite_or_none(value: Any) -> Any:
    """Replaces an infinity or a NaN by None, since JSON has neither."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def csv_bytes(rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode(errors="surrogateescape")
