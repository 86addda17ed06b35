"""The Conic Benchmark Format, and the new blocks in the other formats."""

import gzip
import json
import pickle

import numpy as np
import pytest

import gpusdp
from gpusdp import LMIProblem, StandardProblem, generators
from gpusdp._backend.arrays import densified
from gpusdp._cli import main
from tests.checks import assert_proven
from tests.conftest import ROOT
from tests.problems import SECOND_ORDER, conic

# Each cone on three numbers, of which two are fixed, with the least value of the first.
CONES = {
    "L+": ([None, 1, 2], 0),
    "Q": ([None, 3, 4], 5),
    "QR": ([None, 2, 6], 9),
    "EXP": ([None, 2, 1], 2 * np.exp(0.5)),
    "EXP*": ([None, 1, -2], 2 * np.exp(-1.5)),
}
# max 7 - x0 - X[0, 0] - X[1, 1], with x1 <= 0, X[1, 0] + x1 = 1, and [[x0, 2], [2, 1]] >= 0.
SAMPLE = """# Two matrices
VER
3

OBJSENSE
MAX

PSDVAR
1
2

VAR
2 2
F 1
L- 1

PSDCON
1
2

CON
2 2
L= 1
F 1

OBJFCOORD
2
0 0 0 -1.0
0 1 1 -1.0

OBJACOORD
1
0 -1.0

OBJBCOORD
7.0

FCOORD
1
0 0 1 0 0.5

ACOORD
2
0 1 1.0
1 0 3.0

BCOORD
1
0 -1.0

HCOORD
1
0 0 0 0 1.0

DCOORD
2
0 1 0 2.0
0 1 1 1.0
"""
SAMPLE_VALUE = 1


@pytest.fixture
def read(tmp_path):
    def from_text(text, name="x.cbf", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return gpusdp.read(tmp_path / name)

    return from_text


def section(keyword, lines, header=None):
    return f"{keyword}\n{header or len(lines)}\n" + "".join(f"{line}\n" for line in lines)


@pytest.mark.parametrize("cone", CONES)
@pytest.mark.parametrize("place", ["rows", "variables", "both, few rows", "both, many rows"])
def test_each_cone_means_what_the_format_says(read, cone, place):
    (_, *fixed), least = CONES[cone]
    text = "VER\n3\nOBJSENSE\nMIN\n" + section("OBJACOORD", ["0 1"])
    if place == "rows":
        text += "VAR\n1 1\nF 1\n" + f"CON\n3 1\n{cone} 3\n" + section("ACOORD", ["0 0 1"])
        text += section("BCOORD", [f"{k + 1} {value}" for k, value in enumerate(fixed)])
    else:  # an idle cone of rows makes it a file in neither form
        idle = {"variables": 0, "both, few rows": 2, "both, many rows": 9}[place]
        text += f"VAR\n7 2\n{cone} 3\nL= 4\n" + section("ACOORD", ["0 1 1", "1 2 1"])
        text += section(
            "CON", ["L= 2", f"Q {idle}"][: 1 + bool(idle)], f"{2 + idle} {1 + bool(idle)}"
        )
        sides = [f"{k} {-value}" for k, value in enumerate(fixed)]
        text += section("BCOORD", sides + ["2 1"] * bool(idle))
    problem = read(text)
    assert isinstance(problem, LMIProblem) == (place in ("rows", "both, many rows"))
    result = gpusdp.solve(problem)
    assert_proven(problem, result, "optimal")
    assert result.objective == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("spare", [0, 5])
def test_a_maximum_with_a_constant_is_reported_as_posed(read, spare):
    text = SAMPLE.replace("2 2\nF 1\nL- 1", f"{2 + spare} 2\nF 1\nL- {1 + spare}")
    problem = read(text)
    assert isinstance(problem, StandardProblem) == bool(spare)
    assert (problem.maximize, problem.offset) == (True, 7)
    result = gpusdp.solve(problem, history=True)
    assert result.status == "optimal" and gpusdp.check(problem, result)
    values = result.objective, result.dual_objective, result.history["objective"][-1]
    assert values == pytest.approx([SAMPLE_VALUE] * 3, abs=1e-6)


def test_the_objective_travels_with_the_problem(read, tmp_path, capsys):
    problem, plain = read(SAMPLE), read(SAMPLE.replace("7.0", "0"), "plain.cbf")
    copies = [pickle.loads(pickle.dumps(problem))]
    for name in ("y.npz", "y.cbf.gz"):
        gpusdp.write(tmp_path / name, problem)
        copies.append(gpusdp.read(tmp_path / name))
    results = [*gpusdp.solve([*copies, plain]), *gpusdp.solve_stream([problem])]
    assert [r.objective for r in results] == pytest.approx([1, 1, 1, -6, 1], abs=1e-6)
    assert main(["solve", str(tmp_path / "x.cbf"), "--json", "-o", str(tmp_path / "x.sol")]) == 0
    assert json.loads(capsys.readouterr().out)[0]["objective"] == pytest.approx(1, abs=1e-6)
    assert main(["check", str(tmp_path / "x.cbf"), str(tmp_path / "x.sol")]) == 0
    with pytest.warns(UserWarning, match="objective is 7.0 - the minimum"):
        gpusdp.write(tmp_path / "y.dat-s", problem)
    assert gpusdp.solve(gpusdp.read(tmp_path / "y.dat-s")).objective == pytest.approx(6, abs=1e-6)


def test_an_infeasible_maximum_is_minus_infinity(read):
    result = gpusdp.solve(read(SAMPLE.replace("0 1 1 1.0", "0 1 1 -1.0")))
    assert (result.status, result.objective) == ("infeasible", -np.inf)


@pytest.mark.parametrize("standard", [False, True])
@pytest.mark.parametrize("name", ["x.cbf", "x.cbf.gz", "x.npz"])
def test_a_round_trip_changes_no_number(tmp_path, name, standard):
    cones = [("exponential", 2, 3), *SECOND_ORDER[:2], *SECOND_ORDER[:1:-1]]
    problem = conic(cones, standard=standard, storage="sparse", equalities=2)
    gpusdp.write(tmp_path / name, problem)
    again = gpusdp.read(tmp_path / name)
    assert repr(again) == repr(problem)
    for (a, _), (b, _) in zip(problem._form.arrays(), again._form.arrays(), strict=True):
        assert np.array_equal(densified(a), densified(b))


@pytest.mark.parametrize("name", ["x.dat-s", "x.dat", "x.mat"])
def test_the_older_formats_hold_second_order_cones_only(tmp_path, name):
    problem = conic(SECOND_ORDER, standard=name == "x.mat")
    gpusdp.write(tmp_path / name, problem)
    found = gpusdp.solve(gpusdp.read(tmp_path / name))
    assert found.objective == pytest.approx(gpusdp.solve(problem).objective, rel=1e-7)
    before = (tmp_path / name).read_bytes()
    with pytest.raises(ValueError, match=r"exponential cones cannot be written as .*use \.cbf"):
        gpusdp.write(tmp_path / name, conic())
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_npz_is_version_1_without_the_new_blocks(tmp_path):
    for item, version in ((generators.max_cut(3), 1), (conic(), 2), (gpusdp.solve(conic()), 1)):
        gpusdp.write(tmp_path / "x.npz", item)
        assert np.load(tmp_path / "x.npz")["gpusdp_format"] == version


@pytest.mark.parametrize("name", ["format-2/conic.npz", "pickles-2/conic.pickle"])
def test_stored_files_with_the_new_blocks_still_open(name):
    path = ROOT / "tests" / "stored" / name
    problem = gpusdp.read(path) if path.suffix == ".npz" else pickle.loads(path.read_bytes())
    assert [type(block) for block in problem.A0[:2]] == [gpusdp.Exponential, gpusdp.SecondOrder]
    # max 3 + x + y with exp(x) <= 2 and |(y, 3)| <= 5
    assert gpusdp.solve(problem).objective == pytest.approx(7 + np.log(2))


def test_complex_problems_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"complex problem cannot be written as \.cbf"):
        gpusdp.write(tmp_path / "x.cbf", generators.state_discrimination(2, 2))


def test_files_as_people_save_them(read, tmp_path):
    expected = gpusdp.solve(read(SAMPLE)).objective
    (tmp_path / "packed").write_bytes(gzip.compress(SAMPLE.encode()))
    for problem in (
        gpusdp.read(tmp_path / "packed"),
        read(SAMPLE.replace("\n", " \r\n"), "X.CBF.txt", "utf-16"),
        read(
            "# caf\xe9\n" + SAMPLE.lower().replace(" ", "\t").replace("7.0", "7D0"), "x", "latin-1"
        ),
        read(
            SAMPLE.replace("0 1 0 2.0", "0 0 1 2 # above").replace("-1", "\u22121"),
            "y",
            "utf-8-sig",
        ),
    ):
        assert gpusdp.solve(problem).objective == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("VER\n3", "VER\n5", "line 2: version 5"),
        ("VER\n3", "", "starts with VER, not 'OBJSENSE'"),
        ("OBJSENSE\nMAX", "", "no OBJSENSE"),
        ("MAX", "BEST", "line 6: OBJSENSE must be MIN or MAX"),
        ("PSDCON", "INT\n1\n0\nPSDCON", r"line 17: integer variables \(INT\)"),
        ("PSDVAR", "POWCONES\n1 2\n2\n1\n1\nPSDVAR", r"line 8: power cones \(POWCONES\)"),
        ("L- 1", "@0:POW 1", "line 15: the power cone @0:POW"),
        ("L- 1", "SVECPSD 1", "line 15: the cone SVECPSD"),
        ("L- 1", "EXP 1", "line 15: no EXP cone has size 1"),
        ("L- 1", "L- 2", "line 12: VAR declares 2 scalars, but its cones have 3"),
        ("L- 1", "L- 0", "line 15: a cone has size 0"),
        ("DCOORD", "CHANGE\nDCOORD", "line 55: CHANGE"),
        ("DCOORD", "BCOORD", "line 55: BCOORD stands on line 47 already"),
        ("ACOORD\n2", "ACOORD\n1", "line 45: .* does ACOORD have more lines"),
        ("ACOORD\n2", "ACOORD\n3", "line 47: BCOORD starts before ACOORD is complete"),
        ("ACOORD\n2", "ACOORD\n-2", "line 43: ACOORD has the negative count"),
        ("DCOORD\n2", "DCOORD\n1e15", "ends before DCOORD is complete"),
        ("1 0 3.0", "0 1 3.0", "line 45: this coordinate stands on line 44 already"),
        ("0 1 1 1.0", "0 0 1 2.0", "line 58: this coordinate stands on line 57 already"),
        ("1 0 3.0", "2 0 3.0", "line 45: index 2 is out of range: CON has 2"),
        ("0 1 1 1.0", "0 2 1 1.0", "line 58: index 2 is out of range: its matrix has 2"),
        ("1 0 3.0", "1 0.5 3.0", "line 45: '0.5' must be a whole number"),
        ("1 0 3.0", "1 0 nan", "line 45: 'nan' is not a finite number"),
        ("1 0 3.0", "1 0 3,5", "line 45: decimal commas"),
        ("0 1 1 1.0", "0 1 1", "line 58: .* cut off"),
        ("PSDVAR\n1\n2", "PSDVAR\n1\n99999", "line 8: .*entries in its blocks; the limit"),
        ("2 2\nL= 1\nF 1", "1e9 2\nL= 1\nF 999999999", "line 21: .*the limit"),
    ],
)
def test_faults_are_reported_with_their_line(read, old, new, message):
    assert old in SAMPLE
    with pytest.raises(ValueError, match=rf"x\.cbf: .*{message}"):
        read(SAMPLE.replace(old, new, 1))


def test_what_picos_writes():
    """A stored file, since the writer of PICOS 2.6 fails on any model. It has Q, QR and PSDCON."""
    result = gpusdp.solve(gpusdp.read(ROOT / "tests" / "stored" / "by-picos.cbf"))
    assert result.status == "optimal" and result.objective == pytest.approx(16.9203444, abs=1e-6)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("standard", [False, True])
def test_picos_reads_what_we_write(tmp_path, standard):
    """It has no exponential cone, and puts the terms of a matrix variable in the wrong rows."""
    picos = pytest.importorskip("picos")
    cones = [cone for cone in SECOND_ORDER if cone[0] != "matrix" or not standard]
    problem = conic(cones, standard=standard, equalities=1)._reporting(2.5, maximize=True)
    gpusdp.write(tmp_path / "x.cbf", problem)
    model = picos.import_cbf(str(tmp_path / "x.cbf"))[0]
    model.solve(solver="cvxopt")
    assert model.value == pytest.approx(gpusdp.solve(problem).objective, rel=1e-6)


def test_the_public_examples(data):
    problem = gpusdp.read(data / "formats" / "example_cbf_primal.cbf")
    assert gpusdp.solve(problem).objective == pytest.approx(0.75)
    with pytest.raises(ValueError, match="integer variables"):
        gpusdp.read(data / "formats" / "example_small_cbf.cbf")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("QCOORD", "line 9: the keyword 'QCOORD' is unknown"),
        ("SCALE 2", "line 9: the keyword 'SCALE' is unknown"),
        ("CON 1 1", "line 9: CON must stand on a line of its own"),
        ("F 1", "does VAR have more lines"),
    ],
)
def test_only_data_is_put_down_to_the_section_before(tmp_path, line, message):
    (path := tmp_path / "p.cbf").write_text(f"VER\n1\nOBJSENSE\nMIN\nVAR\n1 1\nF 1\n\n{line}\n1\n")
    with pytest.raises(ValueError, match=message):
        gpusdp.read(path)
