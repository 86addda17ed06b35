"""A long job times the two best ways on its first chunks, and keeps the quicker."""

import json

import pytest

import gpusdp
from gpusdp import generators
from gpusdp._cli import main
from gpusdp._options.checked import Options
from gpusdp._plan.gpu import GpuLayout
from gpusdp._run import batch, gpu_loop
from gpusdp._run.api import solve_with
from tests.checks import assert_proven

RECIPE = generators.Recipe(generators.random_lmi, 64, n=2, orders=(2,))
PROBLEM = RECIPE.build()
OPTIONS = {"backend": "cupy", "chunk_size": 8}
TRIAL = ["first", "first", "second", "second"]


class Card:
    """A GPU with three ways to run, and a clock that moves only while it works."""

    def __init__(self):
        self.on_paper = {"first": 1.0, "second": 1.5, "third": 1.6}  # seconds for each problem
        self.in_fact = {"first": 3.0, "second": 2.0, "third": 1.0}
        self.now, self.ran, self.sizes = 0.0, [], []
        self.before_chunk = lambda way: None


@pytest.fixture
def card(cupy_double, monkeypatch):
    card, backend, solve_chunk = Card(), GpuLayout.backend, batch.solve_chunk

    def named_backend(layout, size, cpu, way):
        found, chunk = backend(layout, size, cpu)
        found.name = way
        return found, chunk

    def clocked(runner, chunk, *arguments):
        card.before_chunk(way := runner.backend.name)
        card.now += card.in_fact[way] * chunk.size
        card.ran.append(way)
        card.sizes.append(chunk.size)
        return solve_chunk(runner, chunk, *arguments)

    def ways(layout, size):
        return {way: each * size for way, each in card.on_paper.items()}

    monkeypatch.setattr(GpuLayout, "ways", ways)
    monkeypatch.setattr(GpuLayout, "backend", named_backend)
    monkeypatch.setattr(batch, "solve_chunk", clocked)
    monkeypatch.setattr(gpu_loop, "perf_counter", lambda: card.now)
    monkeypatch.setattr(gpu_loop, "seconds_waited", lambda: 0.0)
    return card


@pytest.mark.parametrize("source", [PROBLEM, RECIPE], ids=["batch", "recipe"])
@pytest.mark.parametrize(("seconds", "kept"), [(2.0, "second"), (4.0, "first")])
def test_the_quicker_of_the_best_two_is_kept(card, source, seconds, kept, capsys):
    card.in_fact["second"] = seconds
    result = gpusdp.solve(source, verbose=True, **OPTIONS)
    assert card.ran[:4] == TRIAL and {*card.ran[4:]} == {kept}
    assert card.sizes == [2] * 4 + [8] * 7 and result.backend == "first; second"
    (line,) = (line for line in capsys.readouterr().out.splitlines() if "timed" in line)
    assert "first at 3,000,000.00" in line and line.endswith(f"keeps {kept}")
    assert_proven(PROBLEM, result, "optimal")


def test_a_stream_of_unknown_length_is_timed_once_it_has_proved_long(card):
    pieces = [PROBLEM[k : k + 4] for k in range(0, 64, 4)]
    for piece, result in zip(pieces, gpusdp.solve_stream(iter(pieces), **OPTIONS), strict=True):
        assert_proven(piece, result, "optimal")
    assert card.sizes[:7] == [4] * 7 and card.ran[7:11] == TRIAL and {*card.ran[11:]} == {"second"}


@pytest.mark.parametrize(
    "on_paper", [{"first": 0.01, "second": 0.011}, {"first": 1.0, "second": 4.1}, {"first": 1.0}]
)
def test_a_short_job_or_a_clear_choice_is_not_timed(card, on_paper):
    card.on_paper = on_paper
    assert gpusdp.solve(PROBLEM, **OPTIONS).backend == "first" and card.sizes == [8] * 8


def test_chunks_too_small_to_fill_the_gpu_are_not_timed(card, monkeypatch):
    monkeypatch.setattr(GpuLayout, "ways", lambda layout, size: {"first": 64.0, "second": 70.0})
    assert gpusdp.solve(PROBLEM, **OPTIONS).backend == "first" and card.sizes == [8] * 8


def test_waiting_for_the_compiler_is_not_counted(card, monkeypatch):
    waited = [0.0]

    def compile_for(way):
        if way == "first":
            card.now, waited[0] = card.now + 100, waited[0] + 100

    card.in_fact["first"], card.before_chunk = 1.0, compile_for
    monkeypatch.setattr(gpu_loop, "seconds_waited", lambda: waited[0])
    gpusdp.solve(PROBLEM, **OPTIONS)
    assert card.ran[:4] == TRIAL and {*card.ran[4:]} == {"first"}


def test_the_job_goes_on_while_the_second_way_compiles(card, compiler, cupy_double):
    card.before_chunk = lambda way: way == "second" and compiler.need(cupy_double)
    result = gpusdp.solve(
        PROBLEM, progress=lambda done, _: done == 20 and compiler.finish(), **OPTIONS
    )
    assert card.ran[:4] == ["first"] * 4 and {*card.ran[4:]} == {"second"}
    assert card.sizes[:7] == [2, 2, 8, 8, 2, 2, 8]
    assert_proven(PROBLEM, result, "optimal")


def test_a_forced_way_is_not_timed(card):
    result = solve_with(RECIPE, Options(gpu_way="third", trials={}, **OPTIONS))
    assert card.ran == ["third"] * 8
    assert_proven(PROBLEM, result, "optimal")


def test_each_of_the_layouts_own_ways_can_be_forced(cupy_double, monkeypatch):
    offered, ways = {}, GpuLayout.ways
    monkeypatch.setattr(GpuLayout, "ways", lambda *given: offered.update(ways(*given)) or offered)
    gpusdp.solve(PROBLEM[:4], backend="cupy")
    chosen = next(iter(offered)), "libraries"
    results = [solve_with(PROBLEM[:4], Options(backend="cupy", gpu_way=way)) for way in chosen]
    assert ["cuBLAS" in result.backend for result in results] == [False, True]
    for result in results:
        assert_proven(PROBLEM[:4], result, "optimal")


def test_a_resumed_run_keeps_its_way(card, tmp_path, capsys):
    command = ["solve", "--generate=lyapunov", "--batch=64", "--chunk-size=8", "--backend=cupy"]

    def resume():
        for path in sorted(tmp_path.glob("*.npz"))[:5]:
            path.unlink()
        card.ran.clear()
        assert main([*command, "--json", "--checkpoint", str(tmp_path)]) == 0
        assert json.loads(capsys.readouterr().out)[0]["statuses"]["optimal"] == 32
        return json.loads((tmp_path / "manifest.json").read_text())

    manifest = resume()
    assert manifest["gpusdp_checkpoint"] == 1 and [*manifest["gpu_ways"].values()] == ["second"]
    card.in_fact["second"] = 100.0
    assert resume() == manifest and card.ran == ["second"] * 5
    del manifest["gpu_ways"]  # as earlier releases wrote it
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    assert [*resume()["gpu_ways"].values()] == ["first"] and card.ran[:4] == TRIAL
