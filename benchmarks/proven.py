"""Measures the share of hard problems on which each solver's answer passes `gpusdp.check`.

python benchmarks/proven.py

The other solvers are asked for a tenth of the tolerance. Their points are checked whatever status
they report.
"""

import contextlib
import shutil
import subprocess
import tempfile
from pathlib import Path

import peers
from common import heading, print_machine, row, timed
from hard_models import MODELS

import gpusdp
from gpusdp._formats.solution import read_solution

PROBLEMS, PEER_PROBLEMS, TOL = 2000, 200, 1e-8
ASKED = TOL / 10


def csdp(problem):
    Path("param.csdp").write_text(f"axtol={ASKED}\natytol={ASKED}\nobjtol={ASKED}\n")
    gpusdp.write("p.dat-s", problem)
    subprocess.run(["csdp", "p.dat-s", "p.sol"], capture_output=True, check=False)
    found = read_solution(Path("p.sol"), problem._form, "optimal")
    return found.x, found.Z[0]


def clarabel(problem):
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), ASKED)
    run, read = peers.PEERS["clarabel"]([problem], **tolerances)
    found = read(problem, *run())
    return found.x, found.Z[0]


def peer_share(solver, batch):
    passed = 0
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for k in range(PEER_PROBLEMS):
            x, Z = solver(batch[k])
            passed += gpusdp.check(batch[k], gpusdp.Result(status="optimal", x=x, Z=[Z]), TOL)
    return passed / PEER_PROBLEMS


def own_share(batch, precision):
    """Returns the share of gpusdp's answers that pass the check, and the time in seconds."""
    seconds, result = timed(lambda: gpusdp.solve(batch, tol=TOL, precision=precision))
    return gpusdp.check(batch, result, TOL).mean(), seconds


if __name__ == "__main__":
    print_machine()
    solvers = [csdp] * bool(shutil.which("csdp")) + [clarabel] * ("clarabel" in peers.installed())
    names = [solver.__name__ for solver in solvers]
    heading(f"Proven to {TOL}", "Model", "gpusdp", "in double", *names, "Time over double's")
    for name, model in MODELS.items():
        batch = model(PROBLEMS)
        (auto, seconds), (double, in_double) = (own_share(batch, p) for p in ("auto", "double"))
        shares = auto, double, *(peer_share(solver, batch) for solver in solvers)
        row(name, *(f"{share:.1%}" for share in shares), f"{seconds / in_double:.1f}")
