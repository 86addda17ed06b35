"""Runs the same problems on every backend and by every method, and compares speed and answers."""

import json
import math
import os
import statistics
import sys
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpusdp._backend.arrays import to_host
from gpusdp._formats import check_format
from gpusdp._formats.files import atomic_writer
from gpusdp._formats.table import csv_bytes, finite_or_none
from gpusdp._options.checked import Options
from gpusdp._problem.recipe import Recipe
from gpusdp._problem.status import CLAIMS, ordinary
from gpusdp._problem.validation import as_numbers
from gpusdp._run.api import solve

from .environment import Configuration, configurations, environment

AGREEMENT = 100.0  # times tol: two right objectives can differ by a few times their gaps


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` found.

    Attributes:
        rows: One dict per run: size, method, backend, ran, problems_per_second, iterations,
            statuses, worst_error and disagreement.
        absent: For each backend that cannot run here, why not.
        environment: Versions and hardware.
        tolerance: The largest disagreement that passes.
    """

    rows: list[dict[str, Any]]
    absent: dict[str, str]
    environment: dict[str, Any]
    tolerance: float

    @property
    def agrees(self) -> bool:
        return all(row["disagreement"] <= self.tolerance for row in self.rows)

    def to_json(self) -> str:
        """JSON has no infinity, so a figure that is not finite is null."""
        rows = [{k: finite_or_none(v) for k, v in row.items()} for row in self.rows]
        return json.dumps(vars(self) | {"rows": rows, "agrees": self.agrees}, indent=2)

    def write(self, path: str | os.PathLike[str]) -> None:
        """As .json or .csv, with the versions and hardware."""
        content = self.to_json().encode()
        if check_format(Path(path), (".json", ".csv")) == ".csv":
            records = [row | {"statuses": _counts(row["statuses"])} for row in self.rows]
            records += [
                {"backend": label, "ran": f"absent: {why}"} for label, why in self.absent.items()
            ]
            records = [record | self.environment for record in records]
            names = list(dict.fromkeys(name for record in records for name in record))
            content = csv_bytes(
                [names, *([record.get(name, "") for name in names] for record in records)]
            )
        with atomic_writer(Path(path)) as file:
            file.write(content)

    def __repr__(self) -> str:
        header = (
            "size",
            "method",
            "backend",
            "problems/s",
            "iterations",
            "worst error",
            "disagreement",
            "statuses",
        )
        table = [header] + [
            (
                str(row["size"]),
                row["method"],
                row["backend"],
                f"{row['problems_per_second']:,.1f}",
                f"{row['iterations']:.1f}",
                f"{row['worst_error']:.1e}",
                f"{row['disagreement']:.1e}",
                _counts(row["statuses"]),
            )
            for row in self.rows
        ]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, cells, widths)).rstrip() for cells in table]
        lines += [f"absent: {label}: {why}" for label, why in self.absent.items()]
        verdict = "agree to" if self.agrees else "DISAGREE by more than"
        return "\n".join([*lines, f"The answers {verdict} {self.tolerance:.0e}."])


def _counts(statuses: dict[str, int]) -> str:
    return ", ".join(f"{count} {status}" for status, count in statuses.items())


def _timed(problems: list[Any], repeats: int, **options: Any) -> tuple[float, list[Any]]:
    """The median time after one run to warm up, and the results."""
    seconds, results = [], []
    for _ in range(1 + repeats):
        started = time.perf_counter()
        results = solve(problems, **options)
        if options["backend"] == "cupy":
            sys.modules["cupy"].cuda.Device(options.get("device")).synchronize()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds[1:]), results


def _disagreement(
    first: tuple[np.ndarray, np.ndarray], second: tuple[np.ndarray, np.ndarray]
) -> float:
    """Between two runs' (statuses, objectives); infinite if they make different claims."""
    first, second = ((ordinary(status), objective) for status, objective in (first, second))
    claimed = np.isin(first[0], CLAIMS) & np.isin(second[0], CLAIMS)
    if (first[0] != second[0])[claimed].any():
        return math.inf
    a, b = (run[1][claimed & (first[0] == "optimal")] for run in (first, second))
    return float((np.abs(a - b) / (1 + np.abs(a) + np.abs(b))).max(initial=0))


def _for_first(method: Any, size: int) -> Any:
    """With the starting points of only the first so many problems, if it has one for each."""
    start = getattr(method, "start", None)
    if start is None or (start := as_numbers("start", start)).ndim != 2:
        return method
    return replace(method, start=start[:size, ...])


def _rows(
    problems: list[Any],
    methods: Sequence[Any],
    usable: list[Configuration],
    repeats: int,
    options: dict[str, Any],
) -> list[dict[str, Any]]:
    rows, answers = [], []
    for method in methods:
        for each in usable:
            own = options | {"device": options.get("device") if each.backend == "cupy" else None}
            seconds, results = _timed(
                problems, repeats, method=method, backend=each.backend, kernels=each.kernels, **own
            )
            status, objective, iterations, errors = (
                np.concatenate([to_host(getattr(result, name)).ravel() for result in results])
                for name in ("status", "objective", "iterations", "errors")
            )
            answers.append((status, objective))
            rows.append(
                {
                    "size": len(status),
                    "method": str(method),
                    "backend": each.label,
                    "ran": "; ".join(dict.fromkeys(result.backend for result in results)),
                    "problems_per_second": len(status) / seconds,
                    "iterations": float(iterations.mean()),
                    "statuses": dict(Counter(status.tolist())),
                    "worst_error": float(np.abs(errors).max()),
                }
            )
    for row, answer in zip(rows, answers, strict=True):
        row["disagreement"] = max(_disagreement(answer, other) for other in answers)
    return rows


def compare(
    problem: Any,
    *,
    methods: Sequence[Any] = ("homogeneous",),
    backends: Sequence[Any] = ("numpy", "cupy"),
    sizes: Sequence[int] | None = None,
    repeats: int = 1,
    **options: Any,
) -> Comparison:
    """Times a problem, a batch or a list on each backend, with and without kernels, by each method.

    Args:
        backends: "numpy", "cupy", or array-API namespaces.
        sizes: Compare on the first so many problems of a batch, for each size in turn.
        repeats: Timed runs after the one that warms up; the median counts.
        options: As for `solve`.
    """
    for name in {"method", "backend", "kernels"} & set(options):
        raise TypeError(f"compare varies {name} itself; it takes `methods` and `backends`")
    if repeats < 1 or not methods or not backends or "auto" in backends:
        raise ValueError("compare needs a repeat, a method and a backend, which cannot be 'auto'")
    for method in methods:
        for backend in backends:
            Options(method=method, backend=backend)
    problem = problem.build() if isinstance(problem, Recipe) else problem
    cases = [list(problem) if isinstance(problem, list | tuple) else [problem]]
    if not cases[0] or all(getattr(each, "batch_size", None) == 0 for each in cases[0]):
        raise ValueError("there is no problem to compare on")
    if sizes is not None:
        largest = getattr(problem, "batch_size", None) or 0
        if not sizes or not all(1 <= size <= largest for size in sizes):
            raise ValueError(
                f"sizes must be from 1 to the size of a batch, here {largest}, not {sizes}"
            )
        cases = [[problem[:size]] for size in sizes]
    found = [
        each for backend in backends for each in configurations(backend, options.get("device"))
    ]
    usable = [each for each in found if each.available]
    rows = []
    for case in cases:
        own = methods if sizes is None else [_for_first(m, case[0].batch_size) for m in methods]
        rows += _rows(case, own, usable, repeats, options)
    absent = {each.label: each.detail for each in found if not each.available}
    return Comparison(
        rows, absent, environment(), AGREEMENT * float(options.get("tol", Options.tol))
    )
