"""Runs the same problems on every backend and by every method, and compares speed and answers."""

import json
import math
import os
import statistics
import sys
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypedDict, Unpack

import numpy as np

from gpusdp._backend.arrays import to_host
from gpusdp._formats import check_format
from gpusdp._formats.files import atomic_writer
from gpusdp._formats.table import csv_bytes, finite_or_none
from gpusdp._options.checked import Options
from gpusdp._options.keywords import MethodChoice, NamedBackend, Namespace, RunOptions
from gpusdp._problem.problems import Problem
from gpusdp._problem.recipe import Recipe
from gpusdp._problem.result import Result
from gpusdp._problem.status import CLAIMS, ordinary
from gpusdp._problem.validation import as_numbers
from gpusdp._run.api import solve

from .environment import Configuration, configurations, environment

# The largest disagreement that passes, in units of tol. Two correct objectives can differ by a few
# times their duality gaps.
AGREEMENT = 100.0


class CompareOptions(RunOptions, total=False):
    """The options that `compare` passes on to `solve`. It refuses `kernels`, which it varies."""

    tol: float
    start: Sequence[Result | None] | None


class Row(TypedDict):
    """The record of one run. `Comparison` describes the keys."""

    size: int
    method: str
    backend: str
    ran: str
    problems_per_second: float
    iterations: float
    statuses: dict[str, int]
    worst_error: float
    disagreement: float


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`. Printing it shows a table of the runs.

    Attributes
    ----------
    rows : list of dict
        One record for each run. Its keys are `size` (the number of problems), `method`, `backend`
        (what was requested), `ran` (what actually ran), `problems_per_second`, `iterations` (the
        mean), `statuses` (a count for each), `worst_error` (the largest DIMACS error) and
        `disagreement`. The last is the largest relative difference from the objectives of another
        run, or infinity if two runs make different claims about a problem.
    absent : dict
        The reason for each backend that could not run.
    environment : dict
        Versions and hardware.
    tolerance : float
        The largest disagreement that passes: 100 times `tol`.

    Examples
    --------
    >>> found = gpusdp.compare(gpusdp.generators.lyapunov(2, batch=4), backends=["numpy"])
    >>> found.agrees, found.rows[0]["statuses"]
    (True, {'optimal': 2, 'infeasible': 2})
    >>> found.write("comparison.csv")
    >>> import json
    >>> list(json.loads(found.to_json()))
    ['rows', 'absent', 'environment', 'tolerance', 'agrees']
    """

    rows: list[Row]
    absent: dict[str, str]
    environment: dict[str, str | int]
    tolerance: float

    @property
    def agrees(self) -> bool:
        """Whether every run's disagreement is within `tolerance`."""
        return all(row["disagreement"] <= self.tolerance for row in self.rows)

    def to_json(self) -> str:
        """Returns the comparison as JSON text, with null for any figure that is not finite."""
        rows = [{k: finite_or_none(v) for k, v in row.items()} for row in self.rows]
        return json.dumps(vars(self) | {"rows": rows, "agrees": self.agrees}, indent=2)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Writes the comparison to a file, with the versions and hardware.

        Parameters
        ----------
        path : str or path-like
            The file to write, whose name ends in .json or .csv. Add .gz to compress.
        """
        content = self.to_json().encode()
        if check_format(Path(path), (".json", ".csv")) == ".csv":
            records = [{**row, "statuses": _counts(row["statuses"])} for row in self.rows]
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
        lines = ["  ".join(map(str.ljust, cells, widths, strict=True)).rstrip() for cells in table]
        lines += [f"absent: {label}: {why}" for label, why in self.absent.items()]
        verdict = "agree to" if self.agrees else "DISAGREE by more than"
        return "\n".join([*lines, f"The answers {verdict} {self.tolerance:.0e}."])


def _counts(statuses: dict[str, int]) -> str:
    return ", ".join(f"{count} {status}" for status, count in statuses.items())


def _timed(problems: list[Any], repeats: int, **options: Any) -> tuple[float, list[Any]]:
    """Returns the median wall-clock time after one warm-up run, and the results."""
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
    """Returns the largest relative difference between the objectives of two runs.

    Each run is (statuses, objectives). The difference is infinite if they make different claims.
    """
    first, second = ((ordinary(status), objective) for status, objective in (first, second))
    claimed = np.isin(first[0], CLAIMS) & np.isin(second[0], CLAIMS)
    if (first[0] != second[0])[claimed].any():
        return math.inf
    a, b = (run[1][claimed & (first[0] == "optimal")] for run in (first, second))
    return float((np.abs(a - b) / (1 + np.abs(a) + np.abs(b))).max(initial=0))


def _for_first(method: Any, size: int) -> Any:
    """Cuts the method's starting points to the first `size`, if it has one for each problem."""
    start = getattr(method, "start", None)
    if start is None or (start := as_numbers("start", start)).ndim != 2:
        return method
    return replace(method, start=start[:size, ...])


def _rows(
    problems: list[Any],
    methods: Sequence[Any],
    usable: list[Configuration],
    repeats: int,
    options: Mapping[str, Any],
) -> list[Row]:
    """Times every method in every usable configuration, and compares their answers."""
    rows, answers = list[Row](), []
    for method in methods:
        for each in usable:
            own = {**options, "device": options.get("device") if each.backend == "cupy" else None}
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
                    "disagreement": 0.0,  # set below, once every run has finished
                }
            )
    for row, answer in zip(rows, answers, strict=True):
        row["disagreement"] = max(_disagreement(answer, other) for other in answers)
    return rows


def compare(
    problem: Problem | Recipe | Sequence[Problem | Recipe],
    *,
    methods: Sequence[MethodChoice] = ("homogeneous",),
    backends: Sequence[NamedBackend | Namespace] = ("numpy", "cupy"),
    sizes: Sequence[int] | None = None,
    repeats: int = 1,
    **options: Unpack[CompareOptions],
) -> Comparison:
    """Solves the same problems on each backend and by each method, and compares speed and answers.

    NumPy and CuPy each run with and without kernels. Every configuration gets a warm-up run, and a
    GPU is synchronised before the clock is read. A backend that cannot run is listed, with the
    reason, in the result's `absent`.

    Parameters
    ----------
    problem : LMIProblem, StandardProblem, Recipe or list
        One problem, a batch, a recipe (which is built in full first), or a list of problems.
    methods : sequence
        The methods to compare, each as for `solve`.
    backends : sequence
        The backends to compare: ``"numpy"``, ``"cupy"`` or array-API namespaces.
    sizes : sequence of int, optional
        Batch sizes. For each size, that many problems from the start of the batch are compared. By
        default, all the problems are compared once.
    repeats : int
        The number of timed runs after the warm-up. Their median is reported.
    **options
        The options of `solve`, except `method`, `backend` and `kernels`.

    Returns
    -------
    Comparison
        One row for each size, method and configuration.

    Raises
    ------
    ValueError, TypeError
        If an argument is invalid, or there is nothing to compare.

    See Also
    --------
    gpusdp.plot.comparison : Plots speed against batch size.

    Examples
    --------
    >>> batch = gpusdp.generators.max_cut(4, batch=8)
    >>> found = gpusdp.compare(batch, methods=["homogeneous", "cut"], backends=["numpy"])
    >>> found.agrees
    True
    >>> sorted({row["method"] for row in found.rows})
    ['cut', 'homogeneous']
    """
    for name in {"method", "backend", "kernels"} & set(options):
        raise TypeError(f"compare varies {name} itself; it takes `methods` and `backends`")
    if repeats < 1 or not methods or not backends or "auto" in backends:
        raise ValueError("compare needs a repeat, a method and a backend, which cannot be 'auto'")
    for method in methods:
        for backend in backends:
            Options(method=method, backend=backend)
    built: Any = problem.build() if isinstance(problem, Recipe) else problem
    cases = [list(built) if isinstance(built, list | tuple) else [built]]
    if not cases[0] or all(getattr(each, "batch_size", None) == 0 for each in cases[0]):
        raise ValueError("there is no problem to compare on")
    if sizes is not None:
        largest = getattr(built, "batch_size", None) or 0
        if not sizes or not all(1 <= size <= largest for size in sizes):
            raise ValueError(
                f"sizes must be from 1 to the size of a batch, here {largest}, not {sizes}"
            )
        cases = [[built[:size]] for size in sizes]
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
