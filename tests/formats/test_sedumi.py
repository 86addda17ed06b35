"""SeDuMi's cones and complex data, in MATLAB files of every version."""

import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import gpusdp
from gpusdp import generators
from tests.checks import assert_proven, host


def save_version_7_3(path, variables):
    """Writes variables as MATLAB lays them out in HDF5, behind a header of 512 bytes."""
    h5py = pytest.importorskip("h5py")

    def stored(numbers):
        if numbers.dtype.kind != "c":
            return numbers
        return np.rec.fromarrays([numbers.real, numbers.imag], names="real,imag")

    def add(parent, name, value):
        if isinstance(value, dict):
            group = parent.create_group(name)
            for field in value:
                add(group, field, value[field])
        elif sp.issparse(value):
            group, value = parent.create_group(name), sp.csc_array(value)
            group.attrs["MATLAB_sparse"], group["jc"] = (
                np.uint64(value.shape[0]),
                value.indptr.astype("u8"),
            )
            if value.nnz:
                group["data"], group["ir"] = stored(value.data), value.indices.astype("u8")
        elif np.size(value):
            parent.create_dataset(name, data=stored(np.atleast_2d(value).T), compression="gzip")
        else:
            parent.create_dataset(name, data=np.zeros(2, "u8")).attrs["MATLAB_empty"] = np.uint8(1)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            add(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture(params=[scipy.io.savemat, save_version_7_3], ids=["5", "7.3"])
def read(request, tmp_path):
    def saved_and_read(**variables):
        request.param(tmp_path / "x.mat", variables)
        return gpusdp.read(tmp_path / "x.mat")

    return saved_and_read


def solved(problem):
    result = gpusdp.solve(problem)
    assert_proven(problem, result, "optimal")
    return result


def every_real_cone():
    """min t + l + tr X with u = 3, (t, u, 4) in the cone, l = 2 and X12 = 1: 5 + 2 + 2."""
    A = np.zeros((5, 9))
    A[0, 0] = A[1, 3] = A[2, 4] = A[3, 1] = A[4, 6] = 1
    A[1, 0] = -1
    return A, {
        "b": np.array([3, 0, 4, 2, 1], np.uint8),
        "c": [0, 1, 1, 0, 0, 1, 0, 0, 1],
        "K": {"f": 1, "l": 1, "q": [3], "r": [], "s": [2]},
    }


def test_real_cones(read):
    A, given = every_real_cone()
    for matrix in ({"A": A}, {"At": sp.csc_array(A.T)}, {"A": A.T.astype(">i2")}, {"At": A}):
        result = solved(read(**given, **matrix))
        assert (result.objective, result.u) == (pytest.approx(9), pytest.approx([3]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"K": {"l": 9, "xcomplex": 2}}, "K.xcomplex is not supported"),
        ({"K": {"l": 8}}, "K describes 8"),
        ({"K": {"l": 8, "r": 1}}, "at least 2 variables"),
        ({"K": {"s": 1e6}}, "the limit"),
        ({"K": {"s": 3, "scomplex": 2}}, "K.scomplex lists 2, but there are 1"),
        ({"K": {"s": 3, "ycomplex": 6}}, "K.ycomplex lists 6, but there are 5"),
        ({"K": {"l": {"deeper": 9}}}, "K.l must hold whole numbers"),
        ({"K": 9}, "no structure K"),
        ({"b": [1, 2]}, "b has 2 entries"),
        ({"b": [1j] * 5}, "K.ycomplex does not list"),
        ({"c": [1j] * 9}, "the data is complex"),
        ({"c": {"cost": 1}}, "c must be a matrix"),
    ],
)
def test_what_is_refused(read, changes, message):
    A, given = every_real_cone()
    with pytest.raises(ValueError, match=message):
        read(**given | {"A": A} | changes)


@pytest.mark.parametrize("rest", [[], [3, 4]])
def test_a_rotated_cone(read, rest):
    """min 2 x0 + x1 with the rest given is 2 |rest|, at x1 = 2 x0. Without a rest, x0 is 1."""
    size = 2 + len(rest)
    A, b = (np.eye(size)[2:], rest) if rest else ([[1, 0]], [1])
    result = solved(read(A=A, b=b, c=[2, 1] + [0] * len(rest), K={"r": size}))
    z = np.append(np.trace(result.X[0]), 2 * result.X[0][0, 1:])
    x = [z[0] + z[1], (z[0] - z[1]) / 2, *z[2:]]
    np.testing.assert_allclose(x, [2.5, 5, 3, 4] if rest else [1, 0], atol=1e-3)
    assert result.objective == pytest.approx(10 if rest else 2)


@pytest.mark.parametrize("zero", [0, [], sp.csc_array((1, 1))])
def test_one_number_stands_for_a_vector(read, zero):
    A = np.array([[1.0, 1, 0], [0, 1, 1]])
    for matrix in ({"A": A}, {"At": A.T}):
        problem = read(**matrix, b=2, c=zero, K={"l": 3})
        assert problem.b.tolist() == [2, 2] and problem.C[0].tolist() == [0, 0, 0]
        problem = read(**matrix, b=zero, c=5, K={"l": 3})
        assert problem.b.tolist() == [0, 0] and problem.C[0].tolist() == [5, 5, 5]


def test_complex_data(read):
    """min t + Re(conj(c21) X21) with X11 = X22 = 1 and (1 + 2i) X21 + i t = 1 + 2i."""
    A = np.array([[0, 1, 0, 0, 0], [0, 0, 0, 0, 1], [1j, 0, 1 + 2j, 0, 0]])
    K = {"f": 1, "s": 2, "scomplex": 1, "ycomplex": 3}
    # With X21 = p + qi, p = 1 + 2q and t = -5q, and |X21| <= 1 holds for q from -0.8 to 0.
    # The cost is -q if c21 is 4i, and 2q if it is 7i.
    for matrix in ({"A": A}, {"At": sp.csc_array(A.T.conj())}):
        for entry, q, cost in ((4j, 0, 0), (7j, -0.8, -1.6)):
            c = [1, 0, entry, 0, 0]
            result = solved(read(**matrix, b=[1, 1, 1 + 2j], c=c, K=K))
            assert result.X[0][1, 0] == pytest.approx(1 + 2 * q + q * 1j, abs=1e-6)
            assert result.objective == pytest.approx(cost, abs=1e-6) and len(result.y) == 4


def test_a_complex_problem_is_written_and_read_back(tmp_path):
    real, both = (generators.random_lmi(3, (2, 3), is_complex=k) for k in (False, True))
    problem = gpusdp.StandardProblem([real.A0[0], both.A0[1]], [real.A[0], both.A[1]], real.c)
    gpusdp.write(tmp_path / "x.mat", problem)
    back = gpusdp.read(tmp_path / "x.mat")
    for found, wanted in zip([*back.C, *back.A], [*problem.C, *problem.A], strict=True):
        assert found.dtype == wanted.dtype
        np.testing.assert_array_equal(host(found), wanted)


def test_version_7_3_files_that_are_refused(tmp_path, monkeypatch):
    h5py, path, (A, given) = pytest.importorskip("h5py"), tmp_path / "x.mat", every_real_cone()
    additions = {
        "refers to data elsewhere": lambda file: file.update(
            A=h5py.ExternalLink("other.mat", "/A")
        ),
        "A refers to data": lambda file: file.create_dataset(
            "A", (9, 5), "f8", external="other.bin"
        ),
        "unpacks to more than": lambda file: file.create_dataset(
            "A", (10**5,) * 2, "f8", chunks=True
        ),
    }
    for message, add in additions.items():
        save_version_7_3(path, given)
        with h5py.File(path, "r+") as file:
            add(file)
        with pytest.raises(ValueError, match=message):
            gpusdp.read(path)
    save_version_7_3(path, given | {"A": A})
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match="not a readable MATLAB file"):
        gpusdp.read(path)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match="needs h5py"):
        gpusdp.read(path)


def test_cones_of_many_lengths_keep_their_order(read):
    """Each cone's least head is known, since all its other entries are fixed."""
    plain, rotated = [3, 1, 2, 5], [4, 2, 3]
    starts = np.cumsum([1, *plain, *rotated])
    fixed = np.setdiff1d(np.arange(starts[-1] + 1), starts[:-1])
    x = np.random.default_rng(0).uniform(1, 2, starts[-1] + 1)
    K = {"l": 1, "q": plain, "r": rotated, "s": 1}
    problem = read(A=sp.csc_array(np.eye(len(x))[fixed]), b=x[fixed], c=np.ones(len(x)), K=K)
    cones = np.split(x, starts)[1:-1]
    heads = [np.linalg.norm(cone[1:]) for cone in cones[: len(plain)]]
    heads += [cone[2:] @ cone[2:] / (2 * cone[1]) for cone in cones[len(plain) :]]
    result = solved(problem)
    assert [block.shape[-1] for block in result.X] == [1, *plain, *rotated, 1]
    assert result.objective == pytest.approx(x[fixed].sum() + sum(heads), 1e-7)


@pytest.mark.parametrize("store", [np.array, sp.csc_array])
def test_an_entry_that_is_not_finite_is_located(read, store):
    A, rest = every_real_cone()
    A[2, 3] = np.inf
    with pytest.raises(ValueError, match=r"A\(3, 4\) is inf, which is not finite"):
        read(A=store(A), **rest)


def test_a_broken_h5py_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    (tmp_path / "h5py.py").write_text("raise ValueError('numpy.dtype size changed')")
    (path := tmp_path / "p.mat").write_bytes(b"MATLAB 7.3".ljust(124) + b"\0\2IM")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "h5py", raising=False)
    with pytest.raises(ImportError, match=r"h5py.*dtype size changed"):
        gpusdp.read(path)
