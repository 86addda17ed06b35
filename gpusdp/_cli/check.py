"""`gpusdp check`."""

import argparse
import json
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from gpusdp._certify.check import judge
from gpusdp._formats import format_of, read
from gpusdp._formats.solution import read_solution
from gpusdp._formats.table import finite_or_none
from gpusdp._problem.problems import Problem
from gpusdp._problem.result import Result
from gpusdp._problem.status import CLAIMS, ORDINARY_CLAIMS

from .arguments import PROVEN, UNPROVEN

SHOWN = 10  # the most unproven problems of a batch that are listed


def _candidate_results(arguments: argparse.Namespace, problem: Problem) -> list[Result]:
    """Reads the solution. If no status is given or stored, returns one result for each claim."""
    path, status = arguments.solution, arguments.status
    with path.open("rb") as file:
        is_stored = file.read(2) == b"PK" or format_of(path) == ".npz"
    if is_stored:
        result = read(path)
        if not isinstance(result, Result):
            raise ValueError(f"{path} holds a problem, not a result")
        if status is not None and not isinstance(result.status, str):
            status = np.full(len(result.status), status)
        return [result if status is None else replace(result, status=status)]
    if format_of(path) == ".csv":
        raise ValueError(f"{path}: a .csv file has no solution in it; use .npz or .sol")
    if problem.batch_size is not None:
        raise ValueError(f"{path}: a .sol file holds one solution, but the problem is a batch")
    claims = [status] if status else ORDINARY_CLAIMS
    return [read_solution(path, problem._form, claim) for claim in claims]


def check(arguments: argparse.Namespace) -> int:
    problem = read(arguments.problem)
    if not isinstance(problem, Problem):
        raise ValueError(
            f"{arguments.problem} holds a result, not a problem; the problem comes first"
        )
    candidates = _candidate_results(arguments, problem)
    found = [(result, *judge(problem, result, arguments.tol)) for result in candidates]
    result, holds, errors = next((each for each in found if each[1].all()), found[0])
    statuses = np.atleast_1d(result.status)
    record: dict[str, Any] = {
        "problems": len(holds),
        "proven": dict(Counter(statuses[holds].tolist())),
        "unproven": np.flatnonzero(~holds).tolist(),
        "worst_error": finite_or_none(float(np.abs(errors).max(initial=0))),
    }
    if problem.batch_size is None:
        record |= {"status": result.status, "errors": [*map(finite_or_none, errors[0].tolist())]}
    print(json.dumps(record) if arguments.json else _text(record, statuses, errors))
    return PROVEN if holds.all() else UNPROVEN


def _text(record: dict[str, Any], statuses: np.ndarray, errors: np.ndarray) -> str:
    def line(k: int) -> str:
        verdict = "proven" if k not in record["unproven"] else "NOT proven"
        verdict = verdict if statuses[k] in CLAIMS else "no claim"
        return f"{statuses[k]}: {verdict}; errors {' '.join(f'{e:.1e}' for e in errors[k])}"

    if "status" in record:
        return line(0)
    lines = [f"{sum(record['proven'].values()):,} of {record['problems']:,} proven"]
    lines += [f"  {status:<19}{count:>10,}" for status, count in record["proven"].items()]
    lines += [f"  problem {k}: {line(k)}" for k in record["unproven"][:SHOWN]]
    return "\n".join(lines + ["  ..."] * (len(record["unproven"]) > SHOWN))
