"""Published optima, from the public collections. Each test skips if they are absent."""

import csv

import pytest

import gpusdp
from tests.checks import assert_proven, error


def published(data, name):
    with open(data / "sdplib" / "optima.csv") as file:
        return dict(csv.reader(file))[name]


@pytest.mark.parametrize(
    ("method", "name"),
    [
        ("homogeneous", name)
        for name in ("truss5", "truss7", "control2", "qap5", "arch0", "arch2", "mcp124-1")
    ]
    + [
        (method, name)
        for method in ("homogeneous", "cut")
        for name in ("truss1", "truss2", "truss4", "control1", "theta1", "mcp100", "infp1", "infd1")
    ]
    + [("cut", "truss5"), ("cut", "truss7")],
)
def test_sdplib(data, method, name):
    problem, value = gpusdp.read(data / "sdplib" / f"{name}.dat-s"), published(data, name)
    result = gpusdp.solve(problem, method)
    if value.isalpha():
        assert_proven(problem, result, value)
        return
    assert result.objective == pytest.approx(float(value), rel=1e-6)
    assert error(problem, result) <= (1e-6 if name == "truss7" else 1e-8)  # its last digit varies
    assert result.status == "optimal" or name == "truss7"


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("quantum/dianorm_02.dat-c", 1.0697370),
        ("quantum/dianorm_04.dat-c", 1.1439575),
        ("quantum/dps_sep_2_3.dat-c", 0),
        ("quantum/dps_nsep_2_3.dat-c", -float("inf")),
        ("quantum/qot_10_10.dat-c", -0.00185131),
        ("quantum/qre_2_4.dat-c", 9.413828),
        ("quantum/qsf_020.dat-c", 0.7528902),
        ("dimacs/truss5.mat.gz", 132.63568),
        ("dimacs/copo14.mat.gz", 0),
        ("formats/quantum.mat", -0.75395345),
        ("dimacs/hamming_7_5_6.mat.gz", -42.666667),
        ("dimacs/filter48_socp.mat.gz", 1.41612901),
    ],
)
def test_other_formats(data, path, value):
    problem = gpusdp.read(data / path)
    result = gpusdp.solve(problem)
    assert result.objective == pytest.approx(value, rel=1e-6, abs=1e-8)
    assert error(problem, result) <= 1e-7


def test_liu_and_pataki(data):
    paths = sorted((data / "liu-pataki").glob("*.mat"))
    problems = [gpusdp.read(path) for path in paths]
    certified = 0
    for path, problem, result in zip(paths, problems, gpusdp.solve(problems), strict=True):
        assert result.status not in ("optimal", "unbounded")
        if result.status == "infeasible":
            assert_proven(problem, result)
            certified += path.name.startswith("infeas")
    assert certified == 20
