"""Small problems with known answers."""

import itertools

import numpy as np

from gpusdp import Diagonal, LMIProblem, StandardProblem, generators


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
    """A0 or C, with the diagonal blocks marked."""
    return [Diagonal(b.constant) if b.is_vector else b.constant for b in problem._form.blocks]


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
