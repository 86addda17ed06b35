"""Runs the self-test on a GPU, measures the speed at each batch size, and writes a report.

python benchmarks/gpu.py [WORKLOAD ...] [--sizes N ...] [--output FOLDER]

It needs pip install ".[cuda13,plot]", or cuda12. It exits with 1 if a check fails, and with 2 if
the GPU or a package is missing.
"""

import argparse
import importlib.util
import io
import math
import sys
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import WORKLOADS, heading, print_machine, row, timed, unproven

from gpusdp import LMIProblem
from gpusdp._backend.arrays import to_host
from gpusdp._backend.cupy.probe import require_cupy, require_libraries
from gpusdp._backend.failure import BackendUnavailable
from gpusdp._backend.memory import host_memory
from gpusdp._cli import main as command
from gpusdp._options.checked import Options
from gpusdp._plan import plan
from gpusdp._plan.cost import CLOCK_SHARE, estimate
from gpusdp._plan.cpu import plan_for_cpu
from gpusdp._plan.gpu import GpuLayout
from gpusdp._reductions.structure import Structure
from gpusdp._run.api import solve_with
from gpusdp._run.collect import with_numbers

SIZES = [4**k for k in range(10)]
LONGEST_SECONDS = 5.0  # a path that has taken this long gets no larger batch
MEMORY_SHARE = 0.15  # the share of host memory for a batch; generating it takes several times that


class Setting(NamedTuple):
    """One way to solve a batch."""

    backend: str = "cupy"
    rank: int | None = None  # its place among the planner's sizes of team; None for no kernels
    is_on_device: bool = True  # whether the data starts there, so that no transfer is timed


PATHS = {
    "best teams": Setting(rank=0),
    "next teams": Setting(rank=1),
    "libraries": Setting(),
    "best teams, from the host": Setting(rank=0, is_on_device=False),
    "CPU": Setting("numpy", is_on_device=False),
}
PAIRS = (
    ("best teams", "CPU"),
    ("best teams, from the host", "CPU"),
    ("libraries", "CPU"),
    ("best teams", "libraries"),
)


class Run(NamedTuple):
    seconds: float = math.inf  # the measured time; infinite if the run was left out
    assumed: float = math.inf  # the time that the planner predicts
    fault: str = ""
    way: str = ""  # the planner's name for it


def self_test():
    """Runs the self-test, and returns whether it passed and what it printed."""
    with redirect_stdout(io.StringIO()) as printed:
        code = command(["info", "--check"])
    return code == 0, printed.getvalue()


def planned(problem, setting):
    """Returns the options that take this setting, its name and its predicted time, or else None."""
    form, cupy = problem._form, require_cupy()
    options = Options(
        backend=setting.backend, kernels=setting.backend == "numpy" or setting.rank is not None
    )
    structure = Structure(form)
    cost = estimate(structure, expanded=False)
    if setting.backend == "numpy":
        return options, "", CLOCK_SHARE * plan_for_cpu(form, structure, cost, options)[1]
    layout = GpuLayout(cupy, cupy.cuda.Device().id, structure, cost, options)
    ways = [
        pair for pair in layout.named(form.size).items() if bool(pair[1].team) == options.kernels
    ]
    if (setting.rank or 0) >= len(ways):  # the problem is too heavy for a team on this device
        return None
    name, way = ways[setting.rank or 0]
    seconds = way.seconds if setting.is_on_device else layout.ways(form.size)[name]
    label = (
        f"{way.team.size}, {'specialised' if way.is_specialised else 'interpreted'}"
        if way.team
        else ""
    )
    return replace(options, gpu_way=name), label, seconds


def on_device(problem):
    def moved(array):
        return require_cupy().asarray(array) if isinstance(array, np.ndarray) else array

    return LMIProblem(moved(problem.c), [*map(moved, problem.A0)], [*map(moved, problem.A)])


def measure(problem, setting):
    """Times one setting, apart from its first run, which traces and waits for its kernels."""
    try:
        if (chosen := planned(problem, setting)) is None:
            return Run()
        options, way, assumed = chosen
        given = on_device(problem) if setting.is_on_device else problem

        def solve():
            result = solve_with(given, options)
            require_cupy().cuda.Device().synchronize()
            return result

        seconds, result = timed(solve, 1)
        seconds, result = timed(solve, 3 if seconds < LONGEST_SECONDS / 3 else 1)
        result = with_numbers(to_host, result)
    except Exception as error:  # record any failure, since the report exists to find them
        return Run(fault=f"FAILED: {type(error).__name__}: {error}")
    wrong = unproven(problem, result)
    return Run(seconds, assumed, f"WRONG: {wrong:d} unproven" if wrong else "", way)


def sweep(name, sizes):
    """Returns the `Run` of each path, for each batch size that was tried."""
    found, going = {}, set(PATHS)
    member_bytes = sum(a.nbytes for a, ndim in WORKLOADS[name](1)._form.arrays() if a.ndim > ndim)
    for size in sizes:
        if not going or size * member_bytes > MEMORY_SHARE * host_memory():
            break
        print(f"{name}: {size} problems", file=sys.stderr, flush=True)
        problem = WORKLOADS[name](size)
        found[size] = {
            path: measure(problem, setting) if path in going else Run()
            for path, setting in PATHS.items()
        }
        going = {path for path in going if found[size][path].seconds < LONGEST_SECONDS}
    return found


def crossover(sizes, first, second):
    """Returns, as text, the batch size from which the times `first` stay below `second`."""
    since = None
    for size, a, b in zip(sizes, first, second, strict=True):
        if min(a, b) < math.inf:
            since = (since or size) if a < b else None
    return "none" if since is None else f"{since:,}"


def print_tables(results):
    heading(
        "Problems per second; in brackets, the paper model's estimate; then the team",
        "Workload",
        "Size",
        *PATHS,
    )
    for name, found in results.items():
        for size, runs in found.items():
            row(name, f"{size:,}", *(_cell(size, run) for run in runs.values()))
    heading(
        "Crossovers: the size from which a path stays ahead",
        "Workload",
        "Path",
        "Ahead of",
        "Found",
        "Assumed",
    )
    for name, found in results.items():
        for pair in PAIRS:
            both = (
                crossover(
                    found,
                    *([getattr(runs[path], kind) for runs in found.values()] for path in pair),
                )
                for kind in ("seconds", "assumed")
            )
            row(name, *pair, *both)
    print(f'\n"auto" also allows {plan.AUTO_GPU_SECONDS:g} s to start the GPU, which is not timed.')


def _cell(size, run):
    if run.fault or run.seconds == math.inf:
        return run.fault or "left out"
    rates = f"{size / run.seconds:,.0f} ({size / run.assumed:,.0f})"
    return f"{rates}; {run.way}" if run.way else rates


def draw(results, picture):
    from matplotlib.figure import Figure

    columns = min(len(results), 4)
    rows = math.ceil(len(results) / columns)
    figure = Figure(figsize=(4 * columns, 3.5 * rows), layout="constrained")
    for place, (name, found) in enumerate(results.items(), 1):
        panel = figure.add_subplot(rows, columns, place, title=name, xlabel="batch size")
        for colour, path in enumerate(PATHS):
            runs = {size: own[path] for size, own in found.items() if own[path].seconds < math.inf}
            panel.loglog(
                [*runs], [s / r.seconds for s, r in runs.items()], f"oC{colour}-", label=path
            )
            panel.loglog([*runs], [s / r.assumed for s, r in runs.items()], f"C{colour}:")
        panel.grid(alpha=0.3)
    figure.axes[0].legend()
    figure.supylabel("problems per second; dotted: assumed")
    figure.savefig(picture, dpi=100)


def what_is_missing():
    try:
        cupy = require_cupy()
        require_libraries(cupy, cupy.cuda.Device().id)
    except BackendUnavailable as error:
        return str(error)
    if importlib.util.find_spec("matplotlib") is None:
        return 'matplotlib is not installed: from the project\'s folder, run pip install ".[plot]"'
    return None


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    parser.add_argument("--output", type=Path, default=Path("gpu-report"))
    given = parser.parse_args(words)
    if set(given.workloads) - set(WORKLOADS) or min(given.sizes) < 1:
        parser.error(f"the workloads are {', '.join(WORKLOADS)}, and a size is at least 1")
    if missing := what_is_missing():
        print(f"This benchmark cannot run: {missing}", file=sys.stderr)
        return 2
    given.output.mkdir(parents=True, exist_ok=True)
    print("The self-test, which first compiles the kernels", file=sys.stderr, flush=True)
    passed, printed = self_test()
    results = {name: sweep(name, sorted(given.sizes)) for name in given.workloads or WORKLOADS}
    with redirect_stdout(io.StringIO()) as report:
        print("# gpusdp on a GPU\n")
        print_machine()
        print_tables(results)
        print(f"\n![Rates by batch size](rates.png)\n\n## Self-test\n\n```\n{printed}```")
    (given.output / "report.md").write_text(report.getvalue())
    draw(results, given.output / "rates.png")
    print(f"{report.getvalue()}\nThe report is in {given.output}.")
    runs = (run for found in results.values() for own in found.values() for run in own.values())
    return 0 if passed and not any(run.fault for run in runs) else 1


if __name__ == "__main__":
    sys.exit(main())
