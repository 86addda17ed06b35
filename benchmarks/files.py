"""Compares gpusdp with the csdp command on sparse SDPA files. Both times include reading the file.

python benchmarks/files.py [--precision double] SDPLIB/*.dat-s
"""

import argparse
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import geometric_mean, heading, print_machine, row, timed

import gpusdp

SOLVED = 1e-6
SHIFT = 0.1  # seconds added to each time, so that the smallest files do not decide the mean


def csdp_error(path):
    with tempfile.TemporaryDirectory() as folder:  # csdp reads settings from its working folder
        text = subprocess.run(
            ["csdp", path.resolve()], capture_output=True, text=True, cwd=folder, check=False
        ).stdout
    if re.search(r"Success: SDP is \w+ infeasible", text):
        return 0.0
    errors = re.search("DIMACS error measures:(.*)", text)
    return max(abs(float(error)) for error in errors[1].split()[:5]) if errors else np.inf


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--precision", default="auto")
    given = parser.parse_args()
    print_machine()
    heading(
        "The largest of the first five DIMACS errors",
        "File",
        "Status",
        "Error",
        "CSDP's error",
        "Time over CSDP's",
    )
    ratios, solved = [], np.zeros(2, int)
    for path in given.files:
        ours, result = timed(
            lambda path=path: gpusdp.solve(gpusdp.read(path), precision=given.precision), 1
        )
        theirs, their_error = timed(lambda path=path: csdp_error(path), 1)
        errors = np.array([abs(result.errors[:5]).max(), their_error])
        solved += errors <= SOLVED
        ratios.append((ours + SHIFT) / (theirs + SHIFT))
        row(path.stem, result.status, *(f"{error:.0e}" for error in errors), f"{ratios[-1]:.2f}")
    row(f"solved of {len(ratios)}", "", *solved, f"{geometric_mean(ratios):.2f}")
