"""`gpusdp info`, and its self-test."""

import argparse
import json
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpusdp import generators
from gpusdp._backend.compiler.self_test import kernel_disagreement
from gpusdp._backend.kernels import builds
from gpusdp._backend.numpy.backend import CpuKernels
from gpusdp._backend.portable.backend import PortableBackend
from gpusdp._diagnostics.environment import Configuration, configurations, environment
from gpusdp._options.checked import METHODS
from gpusdp._problem.problems import LMIProblem
from gpusdp._run.api import solve

from .arguments import PROVEN, UNPROVEN

ACCURACY = 1e-7
_CASES: dict[str, Callable[[], LMIProblem]] = {
    "dense batch": lambda: generators.random_lmi(4, (4, 4, 2), batch=37),
    "complex sparse batch": lambda: generators.state_discrimination(3, 4, batch=9),
    "half infeasible batch": lambda: generators.lyapunov(3, batch=10),
    "one large problem": lambda: generators.max_cut(130),
}


def wrong_answers(problem: LMIProblem, result: Any) -> int:
    """Counts the answers that fail an independent check in plain NumPy."""
    status, x = np.atleast_1d(result.status), np.nan_to_num(np.atleast_2d(result.x))
    optimal = status == "optimal"
    residual, gain, negativity = -problem.c * optimal[:, None], 0.0, np.zeros(len(x))
    for a0, a, z in zip(problem.A0, problem.A, result.Z, strict=True):
        z, slack = np.nan_to_num(z), a0 + (x[:, :, None, None] * a).sum(axis=1)
        residual = residual + (a.conj() * z[..., None, :, :]).real.sum(axis=(-2, -1))
        gain -= (a0.conj() * z).real.sum(axis=(-2, -1))
        lowest = np.minimum(
            np.linalg.eigvalsh(z)[..., 0], np.linalg.eigvalsh(slack)[..., 0] * optimal
        )
        negativity = np.maximum(negativity, -lowest / (1 + np.abs(a0).max()))
    gap = np.abs(np.where(optimal, (problem.c * x).sum(axis=-1), 1.0) - gain) / (1 + np.abs(gain))
    defect = np.linalg.norm(residual, axis=-1) / (1 + np.abs(problem.c).max())
    proven = (optimal | (status == "infeasible")) & (
        np.maximum.reduce([gap, defect, negativity]) <= ACCURACY
    )
    return int((~proven).sum())


def _solves(each: Configuration, case: str, method: Any) -> str | None:
    problem = _CASES[case]()
    wrong = wrong_answers(problem, solve(problem, method, each.backend, kernels=each.kernels))
    return f"{wrong} answers are not proven" if wrong else None


def _tests(
    usable: list[Configuration],
) -> Iterator[tuple[str, Callable[..., str | None], tuple[Any, ...]]]:
    """Yields (name, function, arguments) for each test. A function returns its fault, or None."""
    for build in builds():
        for threads, kind in enumerate(("lanes", "one at a time")):
            pair = CpuKernels(build, threads), PortableBackend(np, "numpy", "cpu")
            yield f"{build.name} kernels, {kind}, against LAPACK", kernel_disagreement, pair
    for each in usable:
        for case in _CASES:
            for method in METHODS if case != "one large problem" else ("homogeneous",):
                yield f"{each.label}: {case}, {method}", _solves, (each, case, method)


def _self_test(usable: list[Configuration], verbose: bool) -> list[dict[str, Any]]:
    records = []
    for name, test, given in _tests(usable):
        started = time.perf_counter()
        try:
            fault = test(*given)
        except Exception as error:  # the self-test exists to report such failures
            fault = f"{type(error).__name__}: {error}"
        seconds = round(time.perf_counter() - started, 3)
        records.append({"test": name, "fault": fault, "seconds": seconds})
        if verbose:
            line = f"{name} ({seconds:.2f} s)"
            print(f"  FAIL {line}: {fault}" if fault else f"  ok   {line}", flush=True)
    return records


def info(arguments: argparse.Namespace) -> int:
    gpu_kernels, gpu_libraries = configurations("cupy")
    found, verbose = [*configurations("numpy"), gpu_kernels, gpu_libraries], not arguments.json
    report: dict[str, Any] = {"environment": environment()}
    report["backends"] = {
        each.label: {"available": each.available, "detail": each.detail} for each in found
    }
    if verbose:
        for name, value in report["environment"].items():
            print(f"{name + ':':<18}{value}")
        for each in found:
            print(f"{each.label + ':':<18}{'yes' if each.available else 'no'}: {each.detail}")
    # If CuPy works but the GPU kernels are unavailable, the kernels have failed their own check.
    failed = arguments.check and gpu_libraries.available and not gpu_kernels.available
    if arguments.check:
        report["tests"] = _self_test([each for each in found if each.available], verbose)
        failed |= any(test["fault"] for test in report["tests"])
        if verbose:
            print(f"The self-test {'FAILED' if failed else 'passed'}.")
    if not verbose:
        print(json.dumps(report, indent=2))
    return UNPROVEN if failed else PROVEN
