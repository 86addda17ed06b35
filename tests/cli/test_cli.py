"""The command line."""

import csv
import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import gpusdp
from gpusdp import generators
from gpusdp._cli import main
from gpusdp._diagnostics import compare as comparing
from tests.checks import assert_proven
from tests.problems import machacek, motzkin


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder with a.dat-s in it; gives the exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    gpusdp.write("a.dat-s", machacek())
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_one_problem_has_a_log_and_a_batch_a_summary(run):
    code, out, _ = run("solve a.dat-s")
    assert code == 0 and "dual objective" in out and "a.dat-s: optimal, objective -2.828427" in out
    code, out, err = run("solve --generate lyapunov --param order=2 --batch 30")
    assert code == 0 and "30/30" in err
    assert [line.split() for line in out.splitlines()[1:3]] == [
        ["optimal", "15"],
        ["infeasible", "15"],
    ]


def test_json_and_the_exit_code_of_a_non_claim(run):
    code, out, err = run(
        "solve a.dat-s --json --method cut --set weight=7 --set epsilon=1e-3 --set start=1,0"
    )
    (record,) = json.loads(out)
    assert (code, err, record["status"]) == (1, "", "inaccurate")
    assert record["x"] == pytest.approx([0, -np.sqrt(2)], abs=1e-2)
    (record,) = json.loads(run("solve --generate lyapunov --batch 0 --json")[1])
    assert (record["problems"], record["statuses"]) == (0, {})


def test_outputs(run, tmp_path):
    batch = generators.lyapunov(2, batch=5)
    gpusdp.write("b.npz", batch)
    assert run("solve a.dat-s b.npz -q -o {}-out.npz --csv all.csv --chunk-size 2")[0] == 0
    assert_proven(batch, gpusdp.read("b-out.npz"))
    assert_proven(machacek(), gpusdp.read("a-out.npz"), "optimal")
    rows = list(csv.DictReader((tmp_path / "all.csv").read_text().splitlines()))
    assert [(row["input"], row["index"]) for row in rows] == [
        ("a.dat-s", "0"),
        *(("b.npz", str(k)) for k in range(5)),
    ]
    assert (rows[2]["status"], rows[2]["objective"]) == ("infeasible", "inf")
    assert run("convert a-out.npz a.sol")[0] == 0
    assert float((tmp_path / "a.sol").read_text().split()[1]) == pytest.approx(-np.sqrt(2))
    code, _, err = run("convert a.dat-s a.mat.gz")
    assert code == 0 and "opposite sign" in err
    assert gpusdp.solve(gpusdp.read("a.mat.gz")).objective == pytest.approx(2 * np.sqrt(2))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve", "either files or --generate"),
        ("solve missing.dat-s", "missing.dat-s: No such file"),
        ("solve .", "Is a directory"),
        ("solve a.dat-s --tol -1", "tol must be a positive"),
        ("solve a.dat-s --set direction=up", "direction must be one of"),
        ("solve a.dat-s --set weight=7", "no parameter 'weight'"),
        ("solve a.dat-s --batch 3", "go with --generate"),
        ("solve --generate max-cut --param nodes=-1", "nodes must be a whole number"),
        ("solve --generate max-cut --param size=3", "it has nodes, density"),
        ("solve --generate max-cut --batch -2", "batch must be at least 0"),
        ("solve --generate max-cut --batch 2 -o x.sol", "holds one solution"),
        ("solve a.dat-s -o nowhere/x.sol", "does not exist"),
        ("solve a.dat-s -o x.xlsx", "must end in .npz"),
        ("solve a.dat-s a.dat-s -o x.sol", "the same name"),
        ("solve a.dat-s --checkpoint .", "not empty"),
        ("convert a.dat-s a.dat-s", "is also an input"),
        ("check a.dat-s missing.sol", "missing.sol: No such file"),
        ("compare a.dat-s --sizes 5", "sizes must be"),
    ],
)
def test_a_mistake_gets_one_line(run, line, message):
    code, out, err = run(line)
    assert (code, out, err.count("\n")) == (2, "", 1) and message in err


def test_a_missing_backend_has_its_own_exit_code(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    code, _, err = run("solve a.dat-s --backend cupy")
    assert code == 3 and "CuPy is not installed" in err
    assert "cupy, kernels:    no: CuPy is not installed" in run("info")[1]


def test_the_self_test_passes(run):
    code, out, _ = run("info --check --json")
    report = json.loads(out)
    assert (
        code == 0
        and len(report["tests"]) >= 10
        and report["environment"]["numpy"] == np.__version__
    )


def test_check_reads_stored_results_and_csdp_solutions(run, tmp_path):
    batch = generators.lyapunov(2, batch=5)
    gpusdp.write("b.npz", batch)
    run("solve b.npz -q -o b-out.npz")
    code, out, _ = run("check b.npz b-out.npz --json")
    assert (code, json.loads(out)["proven"]) == (0, {"optimal": 3, "infeasible": 2})
    result = gpusdp.read("b-out.npz")
    result.x[2] *= 1.01
    gpusdp.write("b-out.npz", result)
    code, out, _ = run("check b.npz b-out.npz")
    assert code == 1 and "4 of 5 proven" in out and "problem 2: optimal: NOT proven" in out

    free = gpusdp.StandardProblem(np.eye(2), np.eye(2)[None], [3.0], np.ones((1, 1)), [0.5])
    unbounded = gpusdp.LMIProblem([-1.0], np.eye(2), np.eye(2)[None])
    for name, problem, status in (
        ("p.dat-s", batch[0], "optimal"),
        ("p.dat-s", batch[1], "infeasible"),
        ("p.dat-s", unbounded, "unbounded"),
        ("p.dat-c", generators.state_discrimination(2, 2), "optimal"),
        ("p.mat", free, "optimal"),
    ):
        gpusdp.write(name, problem)
        run(f"solve {name} -q -o p.sol")
        code, out, _ = run(f"check {name} p.sol")
        assert code == 0 and out.startswith(f"{status}: proven")
    assert run("check p.mat p.sol --status infeasible")[0] == 1
    assert run("check p.mat p.sol --tol 1e-20")[0] == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0.0\n", "ends before the solution's vector"),
        ("0 -1.4 7\n", "line 1: the solution's vector should have 2 numbers"),
        ("0 -1.4\n2 3 1 1 1\n", "line 2: block 3 is out of range"),
        ("0 -1.4\n0 1 1 1 1\n", "line 2: matrix 0 is out of range: they are 1 to 2"),
        ("0 -1.4\n2 1 1", "line 2: an entry has 5 fields"),
    ],
)
def test_check_names_the_fault_in_a_solution(run, tmp_path, content, message):
    (tmp_path / "a.sol").write_text(content)
    code, out, err = run("check a.dat-s a.sol")
    assert (code, out) == (2, "") and "a.sol: " in err and message in err


def test_center(run):
    code, out, _ = run("center a.dat-s --weights 3 1 --json")
    assert code == 0 and json.loads(out)[0]["x"] == pytest.approx([0.7244, -0.2174], abs=1e-4)


def test_pictures(run, tmp_path):
    pytest.importorskip("matplotlib")
    for line in (
        "solve a.dat-s --method cut",
        "center a.dat-s",
        "solve --generate max-cut --batch 3",
        "solve --generate lyapunov",
        "compare --generate lyapunov --sizes 1 4",
    ):
        assert run(f"{line} --plot p.png")[0] == 0
        assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
        (tmp_path / "p.png").unlink()


def test_the_region_plot_draws_the_path_and_each_cut():
    plot = pytest.importorskip("gpusdp.plot", exc_type=ImportError)
    plot.pyplot.switch_backend("agg")
    result = gpusdp.solve(
        machacek(), gpusdp.Cut(weight=2, epsilon=1e-3, stol=0.01, start=[1, 0]), history=True
    )
    lines = {line.get_label(): line for line in plot.region(machacek(), result).axes[0].lines}
    np.testing.assert_array_equal(lines["path"].get_xydata(), result.history["x"])
    assert len(lines["centres"].get_xdata()) == result.history["cuts"][-1]
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(gpusdp.solve(machacek()))


def test_compare_reports_and_fails_on_disagreement(run, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    code, out, _ = run("compare a.dat-s --methods homogeneous cut --json -o table.csv")
    report = json.loads(out)
    assert code == 0 and report["agrees"] and "not installed" in report["absent"]["cupy, kernels"]
    assert {row["method"] for row in report["rows"] if row["statuses"] == {"optimal": 1}} == {
        "homogeneous",
        "cut",
    }
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert rows[0]["numpy"] == np.__version__ and rows[-1]["ran"].startswith("absent")

    def biased(problems, method, **options):
        results = gpusdp.solve(problems, method, **options)
        return [
            gpusdp.Result(**vars(r) | {"objective": r.objective + 1e-3 * (method == "cut")})
            for r in results
        ]

    monkeypatch.setattr(comparing, "solve", biased)
    code, out, _ = run("compare a.dat-s --methods homogeneous cut")
    assert code == 1 and "DISAGREE" in out


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_resumes_with_the_same_results(run, tmp_path, stop):
    line = "solve --generate lyapunov --param order=2 --batch 2400 --chunk-size 16 --json"
    command = [
        sys.executable,
        "-m",
        "gpusdp",
        *line.split(),
        "--checkpoint",
        "saved",
        "-o",
        "resumed.npz",
    ]
    restore_interrupt = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=restore_interrupt
    ) as process:
        while len(list(tmp_path.glob("saved/*.npz"))) < 3 and process.poll() is None:
            time.sleep(0.002)
        process.send_signal(stop)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == (130 if stop == signal.SIGINT else -9)
    assert not (tmp_path / "resumed.npz").exists()
    for change, message in (("--seed 1", "other data"), ("--tol 1e-6", "tol was 1e-08")):
        code, _, err = run(f"{line} --checkpoint saved -o resumed.npz {change}")
        assert code == 2 and message in err
    assert (
        48 <= json.loads(run(f"{line} --checkpoint saved -o resumed.npz")[1])[0]["resumed"] < 2400
    )
    run(f"{line} -o unbroken.npz")
    resumed, unbroken = np.load("resumed.npz"), np.load("unbroken.npz")
    for name in unbroken:
        np.testing.assert_array_equal(resumed[name], unbroken[name])


def test_a_reduced_status_is_a_claim_that_check_verifies(run):
    gpusdp.write("m.npz", motzkin())
    code, out, _ = run("solve m.npz -q -o out.npz --json --precision double --checkpoint saved")
    assert (code, json.loads(out)[0]["status"]) == (0, "infeasible_reduced")
    run("solve m.npz -q -o resumed.npz --precision double --checkpoint saved")
    for name in ("out.npz", "resumed.npz"):
        code, out, _ = run(f"check m.npz {name}")
        assert code == 0 and out.startswith("infeasible_reduced: proven")
    assert "precision was double and is now auto" in run("solve m.npz -q --checkpoint saved")[2]


def test_a_resumed_run_removes_its_own_partial_files_and_no_others(run, tmp_path):
    line = "solve --generate lyapunov --batch 8 -q --checkpoint saved"
    line += " -o o.npz --csv r.csv --plot p.png"
    assert run(line)[0] == 0
    ours = [".o.npz", ".r.csv", ".p.png", "saved/.manifest.json", "saved/.input-0-from-0.npz"]
    ours = [tmp_path / f"{name}.0123abcd.partial" for name in ours]
    others = [".other.csv.0123abcd", ".r.csv.mine", ".rxcsv.0123abcd", "saved/.notes.0123abcd"]
    others = [tmp_path / f"{name}.partial" for name in others]
    for path in ours + others:
        path.write_text("cut off")
    assert run(line)[0] == 0
    assert {*tmp_path.rglob("*.partial")} == {*others}
