"""The counts of executed PTX, the paper model, and the planner's estimates of both."""

import json

import pytest

import gpusdp
from benchmarks import gpu_counts
from gpusdp import generators
from gpusdp._options.checked import Options
from gpusdp._plan import gpu
from gpusdp._plan.cost import estimate
from gpusdp._plan.gpu import SPECIALISED_SECONDS, GpuWays
from gpusdp._plan.paper_model import BARRIER_CLOCKS, INSTRUCTION_CLOCKS, Work, ceilings
from gpusdp._reductions.structure import Structure
from tests.backend.cupy import double
from tests.checks import assert_proven

H100 = gpu_counts.CARDS["H100"]
THREAD_NANOSECONDS = 310  # o10 on an H100 with a thread to each problem, by its 726 kB alone


def test_the_five_ceilings():
    work = Work(2400, 1000, 3000, 7000, 1000, 100, 10, kept_bytes=1000)
    card = H100._replace(multiprocessors=10, clock=1e9, cache_bytes=1e5, bytes_per_second=1e12)
    assert ceilings(card, work, 100, 50) == pytest.approx((1e-5, 5e-6, 3e-5, 3.5e-7, 1.8e-5))
    # One more resident problem no longer fits in half of the cache.
    assert ceilings(card, work, 100, 51)[3:] == pytest.approx((1e-6, 2.6e-5))


@pytest.fixture
def on_h100(ptx_launches):
    double.state.attributes["MaxSharedMemoryPerBlockOptin"] = H100.block_shared_bytes


@pytest.mark.parametrize(
    ("make", "is_specialised"),
    [
        (lambda batch: generators.random_lmi(10, [5] * 5, batch=batch), False),
        (lambda batch: generators.random_lmi(6, [24], batch=batch), False),
        (lambda batch: generators.max_cut(12, batch=batch), False),
        (lambda batch: generators.state_discrimination(3, 3, batch=batch), False),
        (lambda batch: generators.random_lmi(6, [8, 2], batch=batch), True),
    ],
)
def test_the_planners_estimate_is_near_the_counts(make, is_specialised, on_h100):
    structure = Structure(make(1)._form)
    ways = GpuWays(H100, structure, estimate(structure, expanded=False), Options())
    team = ways.on_teams(10**6, is_specialised)[0].team
    counted = gpu_counts.count(make(team.per_block), team, is_specialised).work
    both = counted, ways.shape.team_work(team, is_specialised)
    found, estimated = (max(ceilings(H100, work, 10**6, H100.wave(team))) for work in both)
    assert 0.5 < estimated / found < 2


def test_the_benchmark_finds_teams_three_times_as_fast_as_threads(on_h100, monkeypatch, capsys):
    monkeypatch.setattr(gpu, "SPECIALISED_SECONDS", SPECIALISED_SECONDS)  # the double has them off
    monkeypatch.setattr(gpu_counts, "CARDS", {"H100": H100})
    monkeypatch.setattr(gpu_counts, "BATCHES", [10**6])
    gpu_counts.main(["o10", "--json"])
    (row,) = json.loads(capsys.readouterr().out)
    assert (row["workload"], row["card"], row["batch"]) == ("o10", "H100", 10**6)
    assert row["nanoseconds"] == max(row["ceilings"].values()) < THREAD_NANOSECONDS / 3
    assert row["spilled_bytes"] == 0
    gpu_counts.print_tables([row])
    assert f"| {row['nanoseconds']:.0f} |" in capsys.readouterr().out


@pytest.mark.parametrize(("precision", "clock"), [("double", 4e6), ("double-double", 6e7)])
def test_launches_end_before_the_watchdog(precision, clock, ptx_launches, monkeypatch):
    """The card is so slow that the planner cannot give a whole solve to one launch."""
    monkeypatch.setattr(gpu, "STRAGGLER_SHARE", 10**9)
    monkeypatch.setattr(gpu.Shape, "library_seconds", lambda *arguments: 1e9)
    double.state.attributes |= {"KernelExecTimeout": 1, "ClockRate": clock / 1e3}
    problem = generators.random_lmi(3, (3,), batch=1)
    assert_proven(problem, gpusdp.solve(problem, backend="cupy", precision=precision), "optimal")
    assert "_resume" in [launch.function for launch in ptx_launches]
    for counts in (launch.counts for launch in ptx_launches):
        path = INSTRUCTION_CLOCKS * counts.path_instructions + BARRIER_CLOCKS * counts.path_barriers
        assert path / clock < 2
