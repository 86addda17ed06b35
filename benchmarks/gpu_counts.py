"""Counts an iteration of the CUDA kernels on executed PTX, and prints the paper model's ceilings.

    python benchmarks/gpu_counts.py [WORKLOAD ...] [--json] [--against-release]

It needs no GPU, only g++ and pip install ".[cuda-checks]", and takes about ten minutes. Every time
that it prints is an estimate. The kernels are those that the planner picks for each card and batch.
With --against-release it also counts the release that gave each problem one thread, from git.
"""

import argparse
import json
import math
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # for the tests' PTX machine

import gpusdp
from benchmarks import cuda_resources, gpu_release_counts
from benchmarks.common import geometric_mean, heading, row
from gpusdp._backend.compiler.teams.team import REGISTER_FILE
from gpusdp._backend.cupy import backend as cuda
from gpusdp._backend.cupy import compiling
from gpusdp._backend.cupy.card import RESERVED_BYTES, Card
from gpusdp._options.checked import Options
from gpusdp._plan import plan
from gpusdp._plan.cost import estimate
from gpusdp._plan.cpu import Plan
from gpusdp._plan.gpu import GpuWays
from gpusdp._plan.paper_model import Ceilings, Work, ceilings
from gpusdp._reductions.structure import Structure
from tests.backend.cupy import double
from tests.backend.ptx.device import SECTOR_BYTES, Counts
from tests.backend.ptx.on_double import executing_ptx

SHAPES = {  # the variables, and the orders of the blocks
    "o4": (10, [4] * 2),
    "small": (10, [5] * 5),
    "o10": (20, [10] * 2),
    "medium": (20, [10] * 10),
    "o30": (30, [30]),
    "o48": (30, [48]),
    "o100": (30, [100]),
}
HEADLINE = "o10", "medium", "o30"
CARDS = {
    "H100": Card(132, 1.7e9, 2, 228 * 1024, 50e6, 3.35e12, 227 * 1024, 32),
    "RTX 4090": Card(128, 2.5e9, 1 / 16, 100 * 1024, 72e6, 1e12, 99 * 1024, 24),
}
ARCHITECTURES = {"H100": "sm_90", "RTX 4090": "sm_89"}
BATCHES = 256, 1_000_000
ITERATIONS = 1, 4  # the counts are the mean of the iterations after the first, up to the second
REGISTER_UNIT = 8


class Counted(NamedTuple):
    work: Work
    source: str
    block_threads: int
    block_problems: int
    block_shared_bytes: int


def work_of(first, last, problems, kept_bytes):
    """Returns an iteration's `Work`, from the counts of two runs on one block of `problems`."""
    # Where an array happens to start changes its sectors a little, so a difference can be negative.
    each = Counts(*np.maximum(np.subtract(last, first), 0) / np.diff(ITERATIONS))
    totals = each.instructions, each.fp64, each.shared_passes, SECTOR_BYTES * each.sectors
    path = each.path_instructions, each.path_barriers, each.trips
    return Work(*(total / problems for total in totals), *path, kept_bytes)


def count(problem, team, is_specialised):
    """Runs one thread block's problems from their PTX. The CuPy double must be in place."""
    limits = cuda.LaunchLimits(specialised_from=1) if is_specialised else cuda.LaunchLimits()
    runs = []
    with (
        executing_ptx() as launches,
        mock.patch.object(cuda, "kernel_disagreement", return_value=None),
    ):
        backend = cuda.cuda_teams(sys.modules["cupy"], 0, cuda.Schedule(team, limits))
        with mock.patch.dict(plan.PLANNERS, cupy=lambda *_: Plan(backend, team.per_block, 1)):
            for iterations in ITERATIONS:
                launches.clear()
                gpusdp.solve(problem, backend="cupy", max_iterations=iterations)
                runs.append(next(each for each in launches if each.function == "_start"))
    program, size = runs[0].program, problem.batch_size
    work = work_of(*(run.counts for run in runs), size, 8 * (program.cells - program.shared_cells))
    return Counted(work, runs[0].source, team.block_threads, size, 8 * size * program.shared_cells)


def resident_blocks(counted, card, registers):
    """Returns the thread blocks that a multiprocessor has the registers and shared memory for."""
    registers += -registers % REGISTER_UNIT
    return min(
        REGISTER_FILE // (registers * counted.block_threads),
        card.shared_bytes // (counted.block_shared_bytes + RESERVED_BYTES),
        card.most_blocks,
    )


def modelled(counted, card_name, batch, most_blocks=sys.maxsize):
    """Returns the counts, the residency and the ceilings in nanoseconds, as a row."""
    card = CARDS[card_name]
    used = cuda_resources.resources_of(counted.source, ARCHITECTURES[card_name])
    blocks = min(resident_blocks(counted, card, used.registers), most_blocks)
    wave = card.multiprocessors * blocks * counted.block_problems
    limits = Ceilings(*(1e9 * each / batch for each in ceilings(card, counted.work, batch, wave)))
    return {
        "nanoseconds": max(limits),
        "ceilings": limits._asdict(),
        "counts": counted.work._asdict(),
        "resident_problems": blocks * counted.block_problems,
        "shared_bytes": counted.block_shared_bytes // counted.block_problems,
        "registers": used.registers,
        "spilled_bytes": used.spilled_bytes,
    }


def rows_of(name):
    structure = Structure(gpusdp.generators.random_lmi(*SHAPES[name], batch=1)._form)
    cost = estimate(structure, expanded=False)
    for card_name, card in CARDS.items():
        for batch in BATCHES:
            print(f"{name} on an {card_name}, batch {batch:,}", file=sys.stderr, flush=True)
            ways = GpuWays(card, structure, cost, Options()).named(batch).values()
            way = next(way for way in ways if way.team)
            problem = gpusdp.generators.random_lmi(*SHAPES[name], batch=way.team.per_block)
            counted = count(problem, way.team, way.is_specialised)
            yield {
                "workload": name,
                "card": card_name,
                "batch": batch,
                "team": way.team.size,
                "kernel": "specialised" if way.is_specialised else "interpreter",
                **modelled(counted, card_name, batch, way.team.resident_blocks),
            }


def add_release(rows):
    """Adds the release's time for the same workload, card and batch to each row."""
    shapes = {each["workload"]: SHAPES[each["workload"]] for each in rows}
    source, threads, shared_bytes, found = gpu_release_counts.counts(shapes, ITERATIONS)
    for each in rows:
        first, last, cells = found[each["workload"]]
        counted = Counted(
            work_of(first, last, 32, 8 * cells), source, threads, threads, shared_bytes
        )
        each["release"] = modelled(counted, each["card"], each["batch"])


def print_tables(rows):
    def labels(each):
        return each["workload"], each["card"], f"{each['batch']:,}"

    names = "Workload", "Card", "Batch"
    heading(
        "An iteration of one problem, on executed PTX",
        *names,
        *("Team", "Kernel", "Resident", "Registers", "Spilled bytes", "Shared kB", "Instructions"),
        *("In FP64", "Shared passes", "Device kB", "Slowest warp", "Barriers", "Trips"),
        "Off-chip workspace kB",
    )
    for each in rows:
        plan_cells = "team", "kernel", "resident_problems", "registers", "spilled_bytes"
        counts = (n / 1e3 if "bytes" in name else n for name, n in each["counts"].items())
        figures = (f"{n:,.0f}" for n in (each["shared_bytes"] / 1e3, *counts))
        row(*labels(each), *(each[name] for name in plan_cells), *figures)
    has_release = "release" in rows[0]
    heading(
        "The paper model's ceilings, in estimated nanoseconds for an iteration of one problem",
        *names,
        *("Issue", "FP64", "Shared memory", "Device memory", "Latency", "Longest"),
        *("A thread each", "Gain") * has_release,
    )
    gains = {}
    for each in rows:
        cells = [f"{n:,.0f}" for n in (*each["ceilings"].values(), each["nanoseconds"])]
        if has_release:
            before = each["release"]["nanoseconds"]
            cells += f"{before:,.0f}", f"{before / each['nanoseconds']:.1f}"
            if each["workload"] in HEADLINE:
                gains.setdefault(labels(each)[1:], []).append(before / each["nanoseconds"])
        row(*labels(each), *cells)
    for (card, batch), own in gains.items():
        if len(own) == len(HEADLINE):
            mean = geometric_mean(own)
            print(f"\n{card}, batch {batch}: {mean:.1f} times on {', '.join(HEADLINE)}", end="")
    print()


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(SHAPES))
    parser.add_argument("--json", action="store_true", help="print a list of rows")
    parser.add_argument("--against-release", action="store_true", help="count the release too")
    given = parser.parse_args(words)
    if set(given.workloads) - set(SHAPES):
        parser.error(f"the workloads are {', '.join(SHAPES)}")
    try:
        cuda_resources.nvrtc_and_options()
    except ImportError as error:
        parser.error(f'{error}: from the project\'s folder, run pip install ".[cuda-checks]"')
    largest = max(card.block_shared_bytes for card in CARDS.values())
    with (
        mock.patch.dict(sys.modules, cupy=double.make_module(), **double.CUPYX),
        mock.patch.dict(double.state.attributes, MaxSharedMemoryPerBlockOptin=largest),
        mock.patch.object(compiling, "SILENT_SECONDS", math.inf),
    ):
        rows = [each for name in given.workloads or SHAPES for each in rows_of(name)]
    if given.against_release:
        add_release(rows)
    print(json.dumps(rows, indent=2)) if given.json else print_tables(rows)


if __name__ == "__main__":
    main()
