"""Files: as people save them, damaged, and written back."""

import gzip
import os
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import gpusdp
from gpusdp import LMIProblem, StandardProblem, generators
from tests.checks import assert_proven, host
from tests.conftest import ROOT
from tests.problems import machacek

CLEAN = """2
2
2 -2
1.0 2.0
0 1 1 1 -2.0
0 1 2 2 -1.0
1 1 1 1 -1.0
2 1 1 2 1.0
1 2 1 1 1.0
1 2 2 2 1.0
2 2 1 1 -1.0
"""
DENSE = """"the same problem
2 = mDIM
2 = nBLOCK
(2, -2) = bLOCKsTRUCT
{1, 2}
{ { {-2, 0}, {0, -1} } {0, 0} }
{ { {-1, 0}, {0, 0} } {1, 1} }
{ { {0, 1}, {1, 0} } {-1, 0} }
"""
SPELLINGS = {
    "comments": (
        '"title\n* integer data\n' + CLEAN.replace("-1.0\n", "-1.0 * note\n") + "* end"
    ).encode(),
    "labels": CLEAN.replace("2\n2\n2 -2", "2 = mDIM\n2=nBLOCK\n{2, -2} = bLOCKsTRUCT").encode(),
    "brackets": CLEAN.replace("1.0 2.0", "[+1.0,\n\n 2.0]").encode(),
    "commas": CLEAN.replace(" ", ",").encode(),
    "fortran": CLEAN.replace(".0", ".0D+00").encode(),
    "lower triangle": CLEAN.replace("2 1 1 2", "2 1 2 1").encode(),
    "both triangles": (CLEAN + "2 1 2 1 1.0\n0 1 1 2 0\n").encode(),
    "tabs and blanks": CLEAN.replace(" ", "\t").replace("\n", " \n\n").encode(),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "no last newline": CLEAN.rstrip().encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "latin-1": ('"Krümmung\x85 1\n' + CLEAN).encode("latin-1"),
    "gzip": gzip.compress(CLEAN.encode()),
}


def read(tmp_path, content, name="x.dat-s"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return gpusdp.read(tmp_path / name)


def assert_same(problem, other):
    assert type(problem) is type(other) and problem.batch_size == other.batch_size
    for (a, _), (b, _) in zip(problem._form.arrays(), other._form.arrays(), strict=True):
        np.testing.assert_array_equal(host(a), host(b))


def expected():
    base = machacek()
    return LMIProblem(base.c, [base.A0[0], np.zeros(2)], [base.A[0], np.array([[1.0, 1], [-1, 0]])])


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_gives_the_clean_problem(tmp_path, spelling):
    assert_same(read(tmp_path, SPELLINGS[spelling]), expected())


@pytest.mark.parametrize("name", ["x.dat-s.txt", "X.DAT-S", "x.dat", "x.txt", "x", "x.dat-s.gz"])
def test_the_name_does_not_matter(tmp_path, name):
    assert_same(read(tmp_path, CLEAN, name), expected())


def test_dense_sdpa(tmp_path):
    assert_same(read(tmp_path, DENSE, "x.dat"), expected())
    with pytest.raises(ValueError, match="line 8: block 1 is not symmetric"):
        read(tmp_path, DENSE.replace("{1, 0} }", "{3, 0} }"), "x.dat")
    with pytest.raises(ValueError, match="need 18 numbers, but it has 16"):
        read(tmp_path, DENSE.replace("{-1, 0} }\n", ""), "x.dat")


def test_a_complex_entry_below_the_diagonal_is_conjugated(tmp_path):
    problem = read(
        tmp_path, "1\n1\n2\n1\n0 1 2 1 (3+4j)\n1 1 1 1 1-0j\n1 1 2 2 1\n0 1 1 2 3-4i\n", "x.dat-c"
    )
    np.testing.assert_array_equal(problem.A0[0], [[0, -3 + 4j], [-3 - 4j, 0]])
    assert gpusdp.solve(problem).objective == pytest.approx(5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "2 1 2 1 1.5\n", "line 12: this entry is 1.5 here, but 1 on line 8"),
        (CLEAN + "3 1 1 1 1\n", "line 12: matrix 3 is out of range"),
        (CLEAN + "\n1 3 1 1 1\n", "line 13: block 3 is out of range"),
        (CLEAN + "1 1 0 1 1\n", r"line 12: entry \(0, 1\) is out of range"),
        (CLEAN + "1 1 1 99999999999999999999 1\n", "line 12: .*out of range"),
        (CLEAN + "1 2 1 2 1\n", "line 12: .*off the diagonal"),
        (CLEAN + "1 1 1.5 1 1\n", "line 12: '1.5' must be a whole number"),
        (CLEAN + "2 1 1", "line 12: .*cut off"),
        (CLEAN + "2 1 1 1 1e", "line 12: '1e' is not a finite number"),
        (CLEAN + "2 1 1 1 nan\n", "line 12: 'nan' is not a finite number"),
        (CLEAN + "2 1 1 1 1_0\n", "line 12: '1_0' is not a finite number"),
        (CLEAN + "2 1 1 1 1+1j\n", "line 12: a diagonal entry must be real"),
        (CLEAN.replace(".", ","), "line 4: decimal commas"),
        (CLEAN + "2 1 1 1,5\n", "line 12: decimal commas"),
        (CLEAN + "*INTEGER\n*1\n", r"line 12: the \*INTEGER section"),
        (CLEAN.replace("1.0 2.0", "1.0"), "line 5: the cost vector should have 2 numbers"),
        ("2\n2\n2 -2\n1.0", "ends before the cost vector"),
        ("2\n1\n0\n", "line 3: a block has size 0"),
        ("1\n1\n2000000000\n1\n", "line 3: .*the limit is 400,000,000"),
        ("99999999999\n1\n1\n", "line 1: .*the limit is 1,000,000"),
        ("hello\n", "line 1: expected the number of variables"),
        ("", "holds no data"),
        (gzip.compress(CLEAN.encode())[:-9], "gzip data is damaged"),
        (b"PK\x03\x04 not a zip", "damaged or incomplete"),
        (b"MATLAB 5.0 MAT-file" + bytes(200), "not a readable MATLAB file"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and "\n" not in value else "",
)
def test_a_fault_is_reported_with_file_line_and_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=rf"x\.dat-s: .*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize("ending", [".dat-s", ".dat", ".npz"])
def test_random_damage_gives_a_problem_or_a_clear_error(tmp_path, ending):
    gpusdp.write(tmp_path / f"whole{ending}", expected())
    whole, rng = (tmp_path / f"whole{ending}").read_bytes(), np.random.default_rng(0)
    for _ in range(200):
        place, cut = rng.integers(len(whole)), rng.integers(3)
        damaged = (
            whole[:place]
            + bytes(rng.choice(list(b"0129-.,e \n\xff"), rng.integers(3)).tolist())
            + whole[place + cut :]
        )
        try:
            assert isinstance(read(tmp_path, damaged, f"x{ending}"), LMIProblem)
        except ValueError as error:
            assert re.match(rf".*x{ending}: \w", str(error))


def test_a_mat_file_with_any_one_byte_damaged_does_not_crash(tmp_path):
    """A wrong type or flag sends SciPy's reader out of bounds."""
    scipy.io.savemat(
        tmp_path / "x.mat", {"A": sp.csc_array([[1.0]]), "b": 1, "c": 1, "K": {"l": 1}}
    )
    whole, refused = (tmp_path / "x.mat").read_bytes(), 0
    for place in range(128, len(whole)):
        for value in (8, 14, 200):
            try:
                read(tmp_path, whole[:place] + bytes([value]) + whole[place + 1 :], "x.mat")
            except ValueError:
                refused += 1
    assert refused > len(whole)


@pytest.mark.parametrize("ending", [".dat-s", ".dat-c", ".dat", ".npz", ".dat-s.gz", ".npz.gz"])
def test_problems_come_back_exactly(tmp_path, ending):
    dense = generators.random_lmi(3, (3, 5, 1), is_complex=ending in (".dat-c", ".npz"))
    blocks = (
        [*dense.A0[:2], np.arange(4.0), np.eye(3)],
        [*dense.A[:2], np.ones((3, 4)), [sp.eye_array(3)] * 3],
    )
    problem = LMIProblem(dense.c, *blocks)
    gpusdp.write(tmp_path / f"x{ending}", problem)
    assert_same(gpusdp.read(tmp_path / f"x{ending}"), problem)


@pytest.mark.parametrize("ending", [".mat", ".mat.gz", ".dat-s", ".npz"])
def test_forms_convert_to_their_duals(tmp_path, ending):
    base = generators.random_lmi(3, (3, 2))
    lmi = LMIProblem(base.c, [*base.A0, np.ones(3)], [*base.A, np.eye(3)], np.ones((1, 3)), [0.01])
    standard = StandardProblem(lmi.A0, lmi.A, lmi.c, lmi.E.T, -lmi.f)
    value = gpusdp.solve(lmi).objective
    for problem in (lmi, standard):
        gpusdp.write(tmp_path / f"x{ending}", problem)
        back = gpusdp.read(tmp_path / f"x{ending}")
        assert gpusdp.solve(back).objective == pytest.approx(
            value if isinstance(back, LMIProblem) else -value, abs=1e-6
        )


def test_batches_and_results_in_npz(tmp_path):
    problem = generators.educational_testing(3, batch=3)  # its shapes alone are ambiguous
    gpusdp.write(tmp_path / "p.npz", problem)
    assert_same(gpusdp.read(tmp_path / "p.npz"), problem)
    result = gpusdp.solve(problem, history=True)
    for posed, solved in ((problem, result), (problem[1], result[1])):
        gpusdp.write(tmp_path / "r.npz", solved)
        back = gpusdp.read(tmp_path / "r.npz")
        assert_proven(posed, back, "optimal")
        assert (repr(back), back.X) == (repr(solved), None)
        np.testing.assert_array_equal(back.history["gap"], solved.history["gap"])


def test_npz_refuses_pickles_and_later_versions(tmp_path):
    np.savez(tmp_path / "x.npz", gpusdp_format=1, kind="lmi", diagonal=np.array([None]))
    with pytest.raises(ValueError, match="allow_pickle"):
        gpusdp.read(tmp_path / "x.npz")
    np.savez(tmp_path / "x.npz", gpusdp_format=3, kind="lmi")
    with pytest.raises(ValueError, match="format version 3"):
        gpusdp.read(tmp_path / "x.npz")


def test_stored_files_of_format_1_still_open():
    folder = ROOT / "tests" / "stored" / "format-1"
    for name, status in (("lmi", ["optimal", "infeasible"]), ("standard", "optimal")):
        problem = gpusdp.read(folder / f"{name}.npz")
        assert_proven(problem, gpusdp.read(folder / f"{name}-result.npz"), status)


def test_csdp_solution_format(tmp_path):
    result = gpusdp.solve(expected())
    gpusdp.write(tmp_path / "x.sol", result)
    first, *entries = (line.split() for line in (tmp_path / "x.sol").read_text().splitlines())
    assert [*map(float, first)] == result.x.tolist()
    found = {tuple(map(int, entry[:4])): float(entry[4]) for entry in entries}
    assert (found[1, 1, 1, 2], found[2, 2, 2, 2]) == (result.S[0][0, 1], result.Z[1][1])
    assert len(found) == 10


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    path = tmp_path / "x.dat-s"
    path.write_text(CLEAN)
    for item, message in (
        (generators.max_cut(3, batch=2), "holds one problem"),
        (generators.state_discrimination(), "complex"),
    ):
        with pytest.raises(ValueError, match=message):
            gpusdp.write(path, item)

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        gpusdp.write(path, generators.max_cut(3))
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == CLEAN
