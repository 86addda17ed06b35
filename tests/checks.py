"""Judges results from the problem data alone, with plain NumPy."""

import numpy as np
import scipy.optimize
import scipy.sparse as sp

import gpusdp
from gpusdp._backend.arrays import to_host

CLAIMS = ("optimal", "infeasible", "unbounded")


def host(array):
    array = array.values if isinstance(array, gpusdp.SecondOrder | gpusdp.Exponential) else array
    return array.toarray() if sp.issparse(array) else to_host(array)


def _lmi_view(problem, result):
    """(status, c, A0, A, E, f, x, Z, y) of the LMI that one problem is, or is the dual of."""
    if isinstance(problem, gpusdp.LMIProblem):
        status, arrays = result.status, (problem.c, problem.E, problem.f, result.x, result.y)
        c, E, f, x, y = (None if a is None else host(a) for a in arrays)
        constants, duals = problem.A0, result.Z
    else:
        status = {"infeasible": "unbounded", "unbounded": "infeasible"}.get(
            result.status, result.status
        )
        c, x, constants, duals, E, f, y = (
            host(problem.b),
            -host(result.y),
            problem.C,
            result.X,
            None,
            None,
            None,
        )
        if problem.F is not None:
            E, f, y = host(problem.F).T, -host(problem.g), host(result.u)
    if E is None:
        E, f, y = np.zeros((0, len(c))), np.zeros(0), np.zeros(0)
    return (
        status,
        c,
        [*map(host, constants)],
        [*map(host, problem.A)],
        E,
        f,
        x,
        [*map(host, duals)],
        y,
    )


def exponential_distance(point, is_dual):
    """Returns the distance to the cone: the point's largest part along an outward normal."""

    def along(r):  # the normals of either cone are the boundary of the other
        r = np.asarray(r)
        normal = [r, 1 + 0 * r, np.exp(r)] if is_dual else [-1 + 0 * r, r - 1, np.exp(-r)]
        return np.tensordot(point, normal, 1) / np.linalg.norm(normal, axis=0)

    grid = np.linspace(-60, 60, 1201)
    best = grid[along(grid).argmin()]
    bounds, options = (best - 0.1, best + 0.1), {"xatol": 1e-9}
    least = scipy.optimize.minimize_scalar(along, bounds=bounds, options=options).fun
    return max(0, -least, -point[2], point[0] if is_dual else -point[1])


def _block_negativity(block, mark, is_dual):
    if isinstance(mark, gpusdp.SecondOrder):
        cones = block.reshape(-1, mark.length)
        return (np.linalg.norm(cones[:, 1:], axis=1) - cones[:, 0]).max()
    if isinstance(mark, gpusdp.Exponential):
        return max(exponential_distance(point, is_dual) for point in block.reshape(-1, 3))
    return -(block if block.ndim == 1 else np.linalg.eigvalsh(block)).min()


def _negativity(problem, blocks, is_slack):
    """Returns how far the LMI's slack or dual blocks are outside their cones."""
    is_lmi = isinstance(problem, gpusdp.LMIProblem)
    pairs = zip(blocks, problem.A0 if is_lmi else problem.C, strict=True)
    return max([0, *(_block_negativity(*pair, is_slack != is_lmi) for pair in pairs)])


def error(problem, result):
    """Returns the error of one problem's certificate, or its point's largest DIMACS error."""
    status, c, A0, A, E, f, x, Z, y = _lmi_view(problem, result)
    if status != "infeasible":
        moves = [np.tensordot(x, a, 1) for a in A]
    if status == "unbounded":
        assert c @ x < 0
        return max(_negativity(problem, moves, True), np.linalg.norm(E @ x)) / -(c @ x)
    image = E.T @ y + sum(np.tensordot(a.conj(), z, z.ndim).real for a, z in zip(A, Z, strict=True))
    dual = f @ y - sum(np.vdot(a0, z).real for a0, z in zip(A0, Z, strict=True))
    if status == "infeasible":
        assert dual > 0
        return max(np.linalg.norm(image), _negativity(problem, Z, False)) / dual
    S, objectives = (
        [a0 + move for a0, move in zip(A0, moves, strict=True)],
        1 + abs(c @ x) + abs(dual),
    )
    return max(
        max(np.linalg.norm(image - c), _negativity(problem, Z, False))
        / (1 + abs(c).max(initial=0)),
        np.linalg.norm(E @ x - f) / (1 + abs(f).max(initial=0)),
        _negativity(problem, S, True) / (1 + max([0, *(abs(a).max() for a in A0)])),
        abs(c @ x - dual) / objectives,
        abs(sum(np.vdot(s, z).real for s, z in zip(S, Z, strict=True))) / objectives,
    )


def termwise_error(problem, result):
    """Returns a Farkas certificate's largest residual over its terms' sizes. E must be absent."""
    Z = [z if z.ndim == 2 else np.diag(z) for z in map(host, result.Z)]
    A = [a if a.ndim == 3 else a[:, :, None] * np.eye(a.shape[1]) for a in map(host, problem.A)]
    roots = [np.sqrt(np.diag(z).real) for z in Z]
    defects = sum(np.tensordot(a.conj(), z, 2).real for a, z in zip(A, Z, strict=True))
    terms = sum(abs(a) @ root @ root for a, root in zip(A, roots, strict=True))
    return (abs(defects) / np.where(terms > 0, terms, 1)).max()


def assert_proven(problem, result, status=None, tol=1e-8):
    """Asserts that every member makes a claim, `status` if given, and that the data proves it."""
    if status is not None:
        np.testing.assert_array_equal(result.status, status)
    if problem.batch_size is None:
        assert result.status in CLAIMS
        assert error(problem, result) <= (tol if result.status == "optimal" else min(tol, 1e-8))
        return
    assert len(result.status) == problem.batch_size
    for k in range(problem.batch_size):
        assert_proven(problem[k], result[k], tol=tol)


def assert_warm_start_helps(first, second, share=0.6, **options):
    earlier, cold = (gpusdp.solve(problem, **options) for problem in (first, second))
    warm = gpusdp.solve(second, start=earlier, **options)
    assert_proven(second, warm, cold.status)
    assert np.mean(warm.iterations) <= share * np.mean(cold.iterations)
