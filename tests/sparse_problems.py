"""Seeded problems with the patterns that sparse systems and cliques are for."""

import numpy as np
import scipy.sparse as sp

from gpusdp import Diagonal, Exponential, LMIProblem, SecondOrder

from .problems import _interior_point

_MARKS = {"exponential": Exponential, "linear": Diagonal, "matrix": np.asarray}


def chain(links=12, batch=None, seed=0, long=(), equalities=(), is_shared=True, idle=0):
    """A chain of small cones of every kind, each on a few neighbouring variables.

    Args:
        long: Cones on all variables, as (name, count, length).
        equalities: Any of "short", "long", "hub" (a variable in all of them), and "dependent".
        idle: The number of variables that are in no cone. Equalities, if any, fix them.
    """
    rng, size, used = np.random.default_rng(seed), batch or 1, 3 * links + 2
    n, kinds = (
        used + idle,
        [("matrix", 3, 3), ("linear", 3, 1), ("second-order", 1, 4), ("exponential", 1, 3)],
    )
    blocks = [(kinds[k % 4], slice(3 * k, 3 * k + 5)) for k in range(links)]
    blocks += [(("linear", 2, 1), slice(3 * k, 3 * k + 5)) for k in range(links)]
    blocks += [(cone, slice(used)) for cone in long]
    x, cost, constants, coefficients = rng.standard_normal((size, n)), 0, [], []
    for (cone, count, length), variables in blocks:
        slack, dual = (
            np.array([_interior_point(rng, cone, count, length, side) for _ in range(size)])
            for side in (False, True)
        )
        a = np.zeros((1 if is_shared else size, n, *dual.shape[1:]))
        a[:, variables] = rng.standard_normal(a[:, variables].shape)
        if length > 10:  # each row has a few variables, and the whole cone all of them
            a *= rng.random(a.shape[1:]) < 2 / length
        a = a + a.mT if cone == "matrix" else a
        rows = a.reshape(len(a), n, -1)
        cost = cost + (rows @ dual.reshape(size, -1, 1))[..., 0]
        constant = (slack - (x[:, None] @ rows).reshape(slack.shape))[slice(None) if batch else 0]
        constants.append(
            _MARKS[cone](constant) if cone in _MARKS else SecondOrder(constant, length)
        )
        coefficients.append(sp.coo_array(a[0]) if is_shared else a)
    if not equalities:
        return LMIProblem(cost if batch else cost[0], constants, coefficients)
    E = _equalities(rng, equalities, links, idle, 1 if is_shared else size)
    cost, f = (
        cost + (rng.standard_normal((size, 1, E.shape[1])) @ E)[:, 0],
        (E @ x[..., None])[..., 0],
    )
    cost, f = (cost, f) if batch else (cost[0], f[0])
    return LMIProblem(cost, constants, coefficients, sp.csr_array(E[0]) if is_shared else E, f)


def _equalities(rng, kinds, links, idle, size):
    used = 3 * links + 2
    E = np.zeros((size, links + idle, used + idle))
    for k in range(links):
        E[:, k, 3 * k + 1 : 3 * k + 5] = rng.standard_normal((size, 4))
    for k in range(idle):
        E[:, links + k, [k, used + k]] = rng.uniform(1, 2, (size, 2))
    if "hub" in kinds:
        E[:, :, 0] = rng.standard_normal(E.shape[:2])
    if "long" in kinds:
        E = np.concatenate([E, rng.standard_normal((size, 2, used + idle))], axis=1)
    if "dependent" in kinds:
        E = np.concatenate([E, E[:, :2] - 2 * E[:, 1:3], 0 * E[:, :1], E[:, -1:]], axis=1)
    return E


def graph(kind, order, rng):
    """Returns the upper triangle of a graph's adjacency matrix."""
    if kind == "band":
        return np.triu(np.tri(order, k=2, dtype=bool), 1)
    links = np.eye(order, k=1, dtype=bool)
    if kind == "two rings":  # so the block splits first
        links[order // 2 - 1, order // 2] = False
        links[0, order // 2 - 1] = links[order // 2, -1] = True
    elif kind == "hub":
        links[3, 4:] = links[:3, 3] = True
    else:
        links |= np.triu(rng.random((order, order)) < 1 / order, 1)
    return links


def on_graph(kind="band", order=40, batch=None, seed=0, is_complex=False):
    """Minimise c.x with a variable on each diagonal entry, and one more on all the links."""
    rng, lead = np.random.default_rng(seed), () if batch is None else (batch,)
    links = graph(kind, order, rng)

    def hermitian(*lead):
        real, imaginary = rng.standard_normal((2, *lead, order, order)) * links
        half = real + 1j * imaginary if is_complex else real
        return half + half.mT.conj()

    A = np.concatenate([np.eye(order)[:, None] * np.eye(order), hermitian(1)])
    c = np.append(rng.uniform(0.5, 2, order), 0.3)
    return LMIProblem(c, [hermitian(*lead)], [sp.coo_array(A)])


def fit(n, cone):
    """Minimise c.x over a box, and under one dense row or in one ball."""
    rng, identity = np.random.default_rng(0), sp.eye_array(n)
    if cone == "linear":
        constant, rows = Diagonal(np.ones(1)), -np.ones((n, 1))
    else:
        constant, rows = (
            SecondOrder(np.append(n**0.5 / 2, np.zeros(n))),
            sp.eye_array(n, n + 1, k=1),
        )
    box = sp.hstack([identity, -identity])
    return LMIProblem(-rng.random(n), [Diagonal(np.ones(2 * n)), constant], [box, rows])
