"""Small problems with known answers."""

import itertools

import numpy as np
import scipy.sparse as sp

from gpusdp import Diagonal, Exponential, LMIProblem, SecondOrder, StandardProblem, generators


def machacek():
    """(2.3) of Machacek and Jibrin."""
    A0 = [np.diag([2.0, 1]), np.zeros((2, 2))]
    A = [
        np.array([[[-1.0, 0], [0, 0]], [[0, 1], [1, 0]]]),
        np.array([np.eye(2), np.diag([-1.0, 0])]),
    ]
    return LMIProblem(np.array([1.0, 2]), A0, A)


def cooper():
    first = machacek()
    return LMIProblem(
        first.c, [first.A0[0], np.array([[2.0]])], [first.A[0], np.array([[[1.0]], [[-1.0]]])]
    )


def square():
    """(6.2) of Machacek and Jibrin."""
    return LMIProblem(
        np.array([0.0, 1]), [np.ones(4)], [np.array([[-1.0, 1, 0, 0], [0, 0, -1, 1]])]
    )


def unit(order, i, j, value=1.0):
    matrix = np.zeros((order, order), type(value))
    matrix[j, i], matrix[i, j] = np.conj(value), value
    return matrix


def marked(problem):
    """Returns A0 or C, with the vector blocks marked."""
    return [block.marked() for block in problem._form.blocks]


def dual_of(problem):
    """The standard-form problem whose dual an LMI is."""
    F, g = (None, None) if problem.E is None else (problem.E.mT, -problem.f)
    return StandardProblem(marked(problem), problem.A, problem.c, F, g)


def careless(rng, batch, equalities=False):
    """Sparse blocks and inequalities that nothing makes feasible or bounded."""
    n, rows, density = int(rng.integers(2, 6)), int(rng.integers(1, 8)), rng.choice([0.3, 0.6, 1])

    def draw(*shape):
        return rng.standard_normal((batch, *shape)) * (rng.random((batch, *shape)) < density)

    order = int(rng.integers(2, 5))
    matrices, vectors = np.triu(draw(n + 1, order, order)), draw(n + 1, rows)
    matrices = matrices + np.triu(matrices, 1).mT
    A0 = [matrices[:, 0] + np.eye(order), Diagonal(vectors[:, 0] + 0.5)]
    E = draw(n - 1, n) if equalities else None
    f = draw(n - 1) * E.any(axis=-1) if equalities else None
    return LMIProblem(rng.standard_normal((batch, n)), A0, [matrices[:, 1:], vectors[:, 1:]], E, f)


def lyapunov_of(plants, margin=1.0, cost=1.0):
    """Minimise cost * trace P with P >= margin I and F'P + P F <= -margin I."""
    order = plants.shape[-1]
    basis = np.array([unit(order, i, j) for i, j in zip(*np.triu_indices(order), strict=True)])
    products = basis @ plants[..., None, :, :]
    A = [basis, -(products + products.mT)]
    return LMIProblem(cost * np.linalg.trace(basis), [-margin * np.eye(order)] * 2, A)


def rebuilt(problem, convert):
    """An LMI with `convert` applied to each array."""
    E, f = (None if a is None else convert(a) for a in (problem.E, problem.f))
    return LMIProblem(
        convert(problem.c), [*map(convert, problem.A0)], [*map(convert, problem.A)], E, f
    )


def copies(size):
    """Equal problems, so that they take the same iterations whatever their number."""
    one = generators.random_lmi(3, (3, 3), batch=1)
    return rebuilt(one, lambda array: np.repeat(array, size, axis=0))


def sum_of_squares(polynomial, region, degree):
    """Maximise t with polynomial - t = sum of g times a sum of squares, as minimise -t."""

    def monomials(top):
        powers = itertools.product(range(top + 1), repeat=len(next(iter(polynomial))))
        return [power for power in powers if sum(power) <= top]

    rows, A = {power: k for k, power in enumerate(monomials(degree))}, []
    for g in [{monomials(0)[0]: 1}, *region]:
        basis = np.array(monomials((degree - max(map(sum, g))) // 2))
        A.append(np.zeros((len(rows), len(basis), len(basis))))
        for (shift, weight), (i, j) in itertools.product(g.items(), np.ndindex(A[-1].shape[1:])):
            A[-1][rows[tuple(basis[i] + basis[j] + shift)], i, j] += weight
    b = [polynomial.get(power, 0.0) for power in rows]
    return StandardProblem([0 * a[0] for a in A], A, b, np.eye(len(rows), 1), [-1.0])


def motzkin():
    return sum_of_squares({(4, 2): 1, (2, 4): 1, (2, 2): -3, (0, 0): 1}, [], 6)


def half_line(degree=10):
    """Waki, Nakata and Muramatsu: each relaxation of min x with x >= 0 and x^2 >= 1 gives 0."""
    return sum_of_squares({(1,): 1}, [{(1,): 1}, {(2,): 1, (0,): -1}], degree)


def _interior_point(rng, cone, count, length, is_dual):
    point = rng.standard_normal((count, length))
    if cone == "second-order":
        point[:, 0] = np.linalg.norm(point[:, 1:], axis=1) + rng.uniform(0.1, 1, count)
    elif cone == "exponential":
        x, y = point[:, 0], rng.uniform(0.5, 2, count)
        z = y * np.exp(x / y) + rng.uniform(0.1, 1, count)
        point = np.stack([-y, -y - x, z] if is_dual else [x, y, z], axis=1)
    else:
        point = point @ point.T + np.eye(count) if cone == "matrix" else abs(point) + 0.1
    return point if cone == "matrix" else point.ravel()


SECOND_ORDER = [("second-order", 4, 3), ("second-order", 1, 9), ("matrix", 3, 3), ("linear", 2, 1)]
MIXED = [("exponential", 3, 3), *SECOND_ORDER]


def conic(cones=MIXED, n=6, batch=None, standard=False, storage="dense", equalities=0, seed=0):
    """Returns a problem with an interior on both sides. `cones` lists (name, count, length).

    The constraints are "dense", "shared" by the batch, "sparse", or "holed": mostly zeros.
    """
    rng, size = np.random.default_rng(seed), batch or 1
    x, cost, constants, coefficients = rng.standard_normal((size, n)), 0, [], []
    for cone, count, length in cones:
        slack, dual = (
            np.array([_interior_point(rng, cone, count, length, side) for _ in range(size)])
            for side in (standard, not standard)
        )
        a = rng.standard_normal((size if storage in ("dense", "holed") else 1, n, *dual.shape[1:]))
        a *= rng.random(a.shape[1:]) < (0.15 if storage in ("sparse", "holed") else 1)
        a = a + a.mT if cone == "matrix" else a
        rows = a.reshape(len(a), n, -1)
        cost = cost + (rows @ dual.reshape(size, -1, 1))[..., 0]
        constant = slack - (x[:, None] @ rows).reshape(slack.shape)
        constant = constant if batch else constant[0]
        marks = {"exponential": Exponential, "linear": Diagonal, "matrix": np.asarray}
        constants.append(marks[cone](constant) if cone in marks else SecondOrder(constant, length))
        a = a if batch and len(a) == size else a[0]
        coefficients.append(sp.coo_array(a) if storage == "sparse" else a)
    E = rng.standard_normal((equalities, n))
    arrays = cost + rng.standard_normal((size, equalities)) @ E, x @ E.T
    c, f = (array if batch else array[0] for array in arrays)
    if standard:
        return StandardProblem(constants, coefficients, c, *((E.T, -f) if equalities else ()))
    return LMIProblem(c, constants, coefficients, *((E, f) if equalities else ()))


def mixed_kinds(batch):
    """Real, complex, diagonal and sparse blocks, some shared and some not."""
    real = generators.random_lmi(4, (3, 2, 3), batch=batch, seed=1)
    hermitian = generators.random_lmi(4, (3,), is_complex=True, seed=2)
    box = np.hstack([np.eye(4), -np.eye(4)])
    path = [sp.csr_array(unit(6, i, i + 1)) for i in range(4)]
    return LMIProblem(
        real.c,
        [*real.A0, *hermitian.A0, np.full(8, 3.0), np.eye(6)],
        [*real.A, *hermitian.A, box, path],
    )


def with_equalities(batch=4):
    base = mixed_kinds(batch)
    return LMIProblem(base.c, base.A0, base.A, [[1.0, 2, 0, -1]], [0.02])


def arrow(vectors, hub_last=False):
    matrices = vectors[..., :1, None] * np.eye(vectors.shape[-1])
    matrices[..., 0, :] = matrices[..., :, 0] = vectors
    return matrices[..., ::-1, ::-1] if hub_last else matrices


def as_arrows(problem, sparse=False):
    """Poses second-order cones as arrow blocks. The second block has its full row last."""
    constants = [arrow(mark.values, j == 1) for j, mark in enumerate(problem.A0)]
    A = [arrow(a, j == 1) for j, a in enumerate(problem.A)]
    return LMIProblem(problem.c, constants, [sp.coo_array(a) if sparse else a for a in A])


def two_cones(**settings):
    return conic([("second-order", 1, 5), ("second-order", 1, 7)], n=4, **settings)
