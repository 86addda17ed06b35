"""Defines the data behind tests/stored/release-N, for `make_samples.py` and for the tests.

The stored files depend on this data: add to it, but never change it. Every release must be able
to import this module, so it uses only the public interface.
"""

import pickle
import zlib
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import gpusdp

RELEASES = {1: "f3a84c9", 2: "d26fa3a"}  # the commit of each release
ANSWER_FIELDS = "status objective dual_objective iterations errors backend x S Z X y u history"
FIELDS = {
    "Result": [*ANSWER_FIELDS.split(), "steps"],
    "Center": ["x", "status", "iterations", "history"],
    "Gradient": ["flagged", "c", "A0", "A", "E", "f", "b", "C", "F", "g"],
    "LMIProblem": ["c", "A0", "A", "E", "f", "batch_size"],
    "StandardProblem": ["b", "C", "A", "F", "g", "batch_size"],
}


def folder(release):
    return Path(__file__).parents[1] / "stored" / f"release-{release}"


def npz_path(release, name):
    """Returns the path of an .npz sample. Most are gzipped, to keep them small."""
    is_plain = name in ("lmi", "lmi-result", "conic-standard")
    return folder(release) / f"{name}.npz{'' if is_plain else '.gz'}"


def arrays_of(item):
    """Returns the public contents of a problem or an answer, as dense arrays by name."""
    found = {}

    def visit(name, value):
        if isinstance(value, list | dict):
            for key, part in value.items() if isinstance(value, dict) else enumerate(value):
                visit(f"{name}.{key}", part)
        elif type(value).__name__ in ("SecondOrder", "Exponential"):
            visit(f"{name} {type(value).__name__} {getattr(value, 'length', 3)}", value.values)
        elif sp.issparse(value):
            found[f"{name} sparse"] = value.toarray()
        elif value is not None:
            found[name] = np.asarray(value)

    for name in FIELDS[type(item).__name__]:
        visit(name, getattr(item, name, None))
    return found


def checksums(item):
    """Returns a checksum of the shape and the exact values of each of an answer's arrays."""
    return {
        name: zlib.crc32(repr((array.shape, array.tolist())).encode())
        for name, array in arrays_of(item).items()
    }


def moments(problem):
    """Returns each array's shape and a weighted sum that changes with any entry or their order."""
    found = {}
    for name, array in arrays_of(problem).items():
        total = complex(array.ravel() @ np.cos(1 + np.arange(array.size)))
        found[name] = [list(array.shape), round(total.real + 0.5 * total.imag, 10)]
    return found


def _mixed(is_standard, is_batch, is_conic):
    """Returns a problem with every kind of block. It and its dual are strictly feasible."""
    random, n = np.random.RandomState(0), 4  # NumPy never changes this generator's stream

    def draw(*shape):
        return random.randint(-3, 4, (n, *shape)).astype(float)

    def hermitian(matrices):
        return matrices + matrices.mT.conj()

    # Each block is its coefficients, a point inside its cone and the dual cone, and its marker.
    blocks = [
        (hermitian(draw(3, 3)), np.eye(3), np.asarray),
        (hermitian(draw(2, 2) + 1j * draw(2, 2)), np.eye(2), np.asarray),
        (draw(3), np.ones(3), gpusdp.Diagonal),
        (hermitian(draw(2, 2)), np.eye(2), np.asarray),
        (draw(2), np.ones(2), np.asarray),
    ]
    if is_conic:
        blocks += [
            (draw(3), np.array([2.0, 1, 0]), gpusdp.SecondOrder),
            (draw(4), np.array([2.0, 1, 3, -1]), lambda values: gpusdp.SecondOrder(values, 2)),
            (draw(6), np.array([-1.0, 1, 2, -2, 1, 3]), gpusdp.Exponential),
        ]
    x, E = np.array([1.0, 0, -1, 2]), np.array([[1.0, 0, 2, 0], [0, -1, 0, 3]])
    A0 = [mark(inside - np.tensordot(x, a, 1)) for a, inside, mark in blocks]
    c = sum(np.tensordot(a, inside, inside.ndim).real for a, inside, _ in blocks)
    c = np.array([c, 2 * c + E[0]]) if is_batch else c
    A = [a for a, *_ in blocks]
    A[0], A[2] = A[0].astype(np.float32), A[2].astype(np.int64)
    A[3], A[4] = [*map(sp.csr_array, A[3])], sp.csr_array(A[4])
    f, E = E @ x, sp.csr_array(E) if is_conic else E
    if is_standard:
        return gpusdp.StandardProblem(A0, A, c, E.T, -f)
    return gpusdp.LMIProblem(c, A0, A, E, f)


def _certificates():
    """Returns a batch whose members are optimal, infeasible and unbounded."""
    A0, A = np.array([[0.0, 1], [-2, 1], [0, 1]]), np.array([[[1.0, -1]], [[1, -1]], [[1, 1]]])
    return gpusdp.LMIProblem([-1.0], gpusdp.Diagonal(A0), A)


def _square():
    """Returns a batch of diagonal blocks whose shapes are those of one matrix block."""
    A0, A = np.array([[1.0, 2], [2, 3]]), np.array([[[1.0, 0], [0, 1]], [[2, 1], [1, 2]]])
    return gpusdp.LMIProblem([1.0, 1], gpusdp.Diagonal(A0), A)


def _no_interior():
    """Returns a batch whose first two members force X[0, 0] = 0."""
    C = np.array([np.zeros((2, 2)), [[0, 1], [1, 0]], np.eye(2)])
    first, second = np.diag([1.0, 0]), np.array([[0, 0.5], [0.5, 0]])
    A = np.array([[first, second], [first, 0 * second], [first, second]])
    return gpusdp.StandardProblem(C, A, [[0.0, 1], [0, 0], [1, 1]])


def wide():
    """Returns a problem whose F is large enough for an .npz file to store it as sparse."""
    n, p = 1001, 1000
    F = sp.coo_array(([2.0, -3], ([0, n - 1], [5, p - 1])), shape=(n, p))
    return gpusdp.StandardProblem([np.ones(1)], [np.ones((n, 1))], np.ones(n), F, np.zeros(p))


# For each problem: the first release that has it, the function that builds it, and its statuses.
PROBLEMS = {
    "lmi": (1, lambda: _mixed(False, True, False), "optimal"),
    "standard": (1, lambda: _mixed(True, False, False), "optimal"),
    "certificates": (1, _certificates, ["optimal", "infeasible", "unbounded"]),
    "square": (1, _square, "optimal"),
    "conic-lmi": (2, lambda: _mixed(False, False, True), "optimal"),
    "conic-standard": (2, lambda: _mixed(True, True, True), "optimal"),
    "reduced": (2, _no_interior, ["infeasible_reduced", "optimal_reduced", "optimal"]),
    "reduced-single": (2, lambda: _no_interior()[0], "infeasible_reduced"),
}

# Only a CBF file can pose a maximum and a constant term. Both maximise 10 + 2 x with x <= 3.
_MAXIMUM = "VER\n3\nOBJSENSE\nMAX\n{}\nOBJACOORD\n1\n0 2\nOBJBCOORD\n10\n{}\nBCOORD\n1\n0 3\n"
MAXIMA = {
    "maximum-lmi": _MAXIMUM.format("VAR\n1 1\nF 1\nCON\n1 1\nL+ 1", "ACOORD\n1\n0 0 -1"),
    "maximum-standard": _MAXIMUM.format(
        "VAR\n2 1\nL+ 2\nCON\n1 1\nL= 1", "ACOORD\n2\n0 0 -1\n0 1 -1"
    ),
}

# Small sizes for each generator family.
FAMILIES = {
    "chebyshev_polynomial": {"degree": 2, "order": 3},
    "complex_chebyshev": {"degree": 2, "points": 3},
    "educational_testing": {"n": 3, "scale": 2.0},
    "kojima_shida_shindoh": {"scale": 10.0},
    "logarithmic_chebyshev": {"n": 2, "points": 3},
    "lyapunov": {"order": 3},
    "matrix_norm": {"n": 2, "order": 3},
    "max_cut": {"nodes": 5, "density": 0.4},
    "noise_control": {"taps": 3},
    "random_lmi": {"n": 3, "orders": (2, 3), "is_complex": True},
    "state_discrimination": {"states": 2, "order": 2},
}


def generated(family):
    """Returns a family's default problem, and part of a small batch with another seed."""
    function = getattr(gpusdp.generators, family)
    return [function(), function(**FAMILIES[family], batch=range(5, 8), seed=7)]


METHODS = {
    "Homogeneous": {"algorithm": "long-step", "direction": "nt", "rho": 1e6},
    "PathFollowing": {"direction": "aho", "start_scale": 100.0},
    "Cut": {
        "line_search": "exact-matrix",
        "derivatives": "inverse",
        "hessian_repair": "replace",
        "weight": 7.0,
        "epsilon": 1e-7,
        "stol": 1e-13,
        "wtol": 1e-3,
        "start": [0.0, 0.0],
    },
}


def checkpoint_commands(release):
    """Returns, by folder, the arguments of `gpusdp solve` and the number of problems saved."""
    tuned = "--method path-following --set direction=nt --tol 1e-9 --max-iterations 60"
    tuned += " --chunk-size 1 --backend numpy --no-kernels" + " --precision double" * (release > 1)
    recipe = "--generate lyapunov --param order=2 --seed 3 --batch 6 --chunk-size 3 -o out.npz"
    return {
        "checkpoint-recipe": (recipe.split(), 3),
        "checkpoint-file": ([str(npz_path(release, "lmi")), *tuned.split()], 1),
        "checkpoint-single": (["--generate", "max-cut", "--param", "nodes=4"], 1),
    }


def layer_models():
    """Returns, by name, a CVXPY model, its parameter and variable, two values and their answers."""
    import cvxpy as cp

    C, X = cp.Parameter((2, 2), symmetric=True), cp.Variable((2, 2), PSD=True)
    eigenvector = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1])
    costs = np.array([np.diag([1.0, 2]), [[2, 1], [1, 2]]])
    projectors = np.array([np.diag([1.0, 0]), [[0.5, -0.5], [-0.5, 0.5]]])

    r, x = cp.Parameter(), cp.Variable(3)
    limits = [cp.norm(x[:2]) <= r, x[2] == 2 * r, x[0] >= -5]
    disc = cp.Problem(cp.Maximize(cp.log(x[0] + x[1])), limits)
    radii = np.array([1.0, 3])

    s, H = cp.Parameter(), cp.Variable((2, 2), hermitian=True)
    M = np.array([[2, 1j], [-1j, 2]])
    above = cp.Problem(cp.Minimize(cp.real(cp.trace(H))), [H >> s * M])
    return {
        "semidefinite": (eigenvector, C, X, costs, projectors),
        "conic": (disc, r, x, radii, radii[:, None] * [0.5**0.5, 0.5**0.5, 2]),
        "hermitian": (above, s, H, radii, radii[:, None, None] * M),
    }


def unpickled(release, name):
    return pickle.loads((folder(release) / f"{name}.pickle").read_bytes())
