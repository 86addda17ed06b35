"""Small problems with known answers."""

import numpy as np

from gpusdp import LMIProblem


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


def rebuilt(problem, convert):
    """An LMI with `convert` applied to each array."""
    E, f = (None if a is None else convert(a) for a in (problem.E, problem.f))
    return LMIProblem(
        convert(problem.c), [*map(convert, problem.A0)], [*map(convert, problem.A)], E, f
    )
