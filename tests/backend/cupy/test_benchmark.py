"""Runs benchmarks/gpu.py on the CuPy test double."""

import sys

import pytest

from tests.conftest import ROOT

from . import double


@pytest.fixture
def gpu(cupy_double, monkeypatch):
    pytest.importorskip("matplotlib").use("agg")
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import gpu

    return gpu


def test_the_report(gpu, tmp_path, monkeypatch):
    info = sys.modules["gpusdp._cli.info"]
    monkeypatch.setattr(info, "_CASES", {"dense batch": info._CASES["dense batch"]})
    assert gpu.main(["tiny", "lyapunov", "--sizes", "1", "8", "--output", str(tmp_path)]) == 0
    report = (tmp_path / "report.md").read_text()
    assert "test double" in report and "The self-test passed" in report and "Assumed" in report
    assert report.count("| lyapunov | 8 |") == 1 and "WRONG" not in report
    assert (
        "FAILED" not in report and "; 32, interpreted" in report and "; 16, interpreted" in report
    )
    assert (tmp_path / "rates.png").read_bytes().startswith(b"\x89PNG")


def test_wrong_answers_fail_it(gpu, tmp_path, monkeypatch):
    monkeypatch.setattr(gpu, "self_test", lambda: (True, ""))
    monkeypatch.setattr(gpu, "unproven", lambda problem, result: "cupy" in result.backend)
    assert gpu.main(["tiny", "--sizes", "2", "--output", str(tmp_path)]) == 1
    assert "WRONG" in (tmp_path / "report.md").read_text()


def test_a_crossover_is_where_the_lead_changes_for_good(gpu):
    assert gpu.crossover([1, 10, 100, 1000], [1, 3, 1, 1], [2, 2, 2, 2]) == "100"
    assert gpu.crossover([1, 10], [1, 3], [2, 2]) == "none"


@pytest.mark.parametrize(
    ("missing", "said"), [("cupy", "pip install"), ("driver", "no NVIDIA driver")]
)
def test_it_says_what_is_missing(gpu, missing, said, monkeypatch, capsys, tmp_path):
    if missing == "cupy":
        monkeypatch.setitem(sys.modules, "cupy", None)
    else:
        double.state.driver = 0
    assert gpu.main(["--output", str(tmp_path / "report")]) == 2
    assert said in capsys.readouterr().err and not (tmp_path / "report").exists()
