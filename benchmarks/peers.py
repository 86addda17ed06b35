"""Times other solvers (the peers) on a batch of LMIs with full blocks, using every core.

Install them with pip install ".[peers]" and, for CSDP, the package coinor-csdp. Converting the data
is not timed, and neither is checking their answers. A complex block is embedded in a real one of
twice its order.
"""

import contextlib
import ctypes
import ctypes.util
import importlib.util
import itertools
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import gpusdp
from gpusdp._formats.solution import read_solution
from gpusdp._problem.validation import usable_cores

PEER_TOL = 1e-5  # a loose check: each peer has its own stopping rule, some at 1e-6 or 1e-7


def _real_members(batch):
    def embedded(a):
        return np.block([[a.real, -a.imag], [a.imag, a.real]]) if np.iscomplexobj(a) else a

    real = gpusdp.LMIProblem(batch.c, [*map(embedded, batch.A0)], [*map(embedded, batch.A)])
    return [real[k] for k in range(real.batch_size)]


def _conic(problem, triangle):
    """Returns G and h of the conic form h - G x in K, with each matrix as a scaled triangle."""

    def packed(matrices):
        i, j = triangle(matrices.shape[-1])
        return matrices[..., i, j] * np.where(i == j, 1, np.sqrt(2))

    return -np.hstack([*map(packed, problem.A)]).T, np.hstack([*map(packed, problem.A0)])


def _orders(problem):
    return [len(block) for block in problem.A0]


def _result(problem, status, x, Z):
    """Builds a `Result`. Any status but infeasible or unbounded is taken to claim optimality."""
    claims = {"dualinfeasible": "unbounded", "unbounded": "unbounded", "infeasible": "infeasible"}
    text = str(status).lower().replace(" ", "").replace("_", "")
    claim = next((claim for word, claim in claims.items() if word in text), "optimal")
    x = np.zeros(len(problem.c)) if x is None else np.ravel(x)
    Z = [np.zeros_like(block) for block in problem.A0] if Z is None else Z
    return gpusdp.Result(status=claim, x=x, Z=[(block + block.T) / 2 for block in Z])


def _conic_result(problem, status, x, z, triangle):
    Z, z = [], np.array(z)
    for order in _orders(problem):
        (i, j), block = triangle(order), np.zeros((order, order))
        block[i, j] = block[j, i] = z[: len(i)] / np.where(i == j, 1, np.sqrt(2))
        Z.append(block)
        z = z[len(i) :]
    return _result(problem, status, x, Z)


# Each adapter below converts the problems for one peer, and returns two functions. The first solves
# all the problems. The second makes a `Result` from one problem and the peer's answer to it.


def _csdp(problems):
    """Calls CSDP's shared library, so that neither starting a process nor parsing is timed."""
    library, byref = ctypes.CDLL(ctypes.util.find_library("sdp")), ctypes.byref

    class Blocks(ctypes.Structure):
        _fields_ = (("count", ctypes.c_int), ("first", ctypes.c_void_p))

    Path("param.csdp").write_text("printlevel=0\n")
    loaded = []
    for problem in problems:
        gpusdp.write("next.dat-s", problem)
        loaded.append(
            (ctypes.c_int(), ctypes.c_int(), Blocks(), ctypes.c_void_p(), ctypes.c_void_p())
        )
        library.read_prob(b"next.dat-s", *map(byref, loaded[-1]), 0)

    def solve(data):
        point = Blocks(), ctypes.c_void_p(), Blocks()
        library.initsoln(*data, *map(byref, point))
        objectives = byref(ctypes.c_double()), byref(ctypes.c_double())
        code = library.easy_sdp(*data, ctypes.c_double(), *map(byref, point), *objectives)
        return code, data[:2], point

    def read(problem, found):
        code, sizes, point = found
        library.write_sol(b"next.sol", *sizes, *point)
        answer = read_solution(Path("next.sol"), problem._form, "optimal")
        return _result(problem, {1: "unbounded", 2: "infeasible"}.get(code), answer.x, answer.Z)

    return lambda: [*map(solve, loaded)], read


def _clarabel(problems, **chosen):
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    for name, value in chosen.items():
        setattr(settings, name, value)
    cones = [clarabel.PSDTriangleConeT(order) for order in _orders(problems[0])]
    zero = sp.csc_matrix((len(problems[0].c),) * 2)
    data = [(p.c, sp.csc_matrix(G), h) for p in problems for G, h in [_conic(p, np.tril_indices)]]
    return (
        lambda: [clarabel.DefaultSolver(zero, *each, cones, settings).solve() for each in data],
        lambda p, found: _conic_result(p, found.status, found.x, found.z, np.tril_indices),
    )


def _scs(problems):
    import scs

    data = [
        {"c": p.c, "A": sp.csc_matrix(G), "b": h}
        for p in problems
        for G, h in [_conic(p, np.triu_indices)]
    ]
    settings = {"eps_abs": 1e-7, "eps_rel": 1e-7, "verbose": False}
    cones = {"s": _orders(problems[0])}
    return (
        lambda: [scs.solve(each, cones, **settings) for each in data],
        lambda p, own: _conic_result(p, own["info"]["status"], own["x"], own["y"], np.triu_indices),
    )


def _cvxopt(problems):
    from cvxopt import matrix, solvers

    def convert(p):
        columns = [matrix(-a.reshape(len(a), -1).T.copy()) for a in p.A]
        return {"c": matrix(p.c.copy()), "Gs": columns, "hs": [matrix(a.copy()) for a in p.A0]}

    data = [*map(convert, problems)]

    def solve(each):
        with contextlib.suppress(ArithmeticError):
            return solvers.sdp(**each, options={"show_progress": False})
        return dict.fromkeys(("status", "x", "zs"))

    def read(problem, found):
        Z = found["zs"] and [np.array(block) for block in found["zs"]]
        return _result(problem, found["status"], found["x"], Z)

    return lambda: [*map(solve, data)], read


def _moreau(problems):
    import moreau

    G, h = map(np.array, zip(*(_conic(p, np.tril_indices) for p in problems), strict=True))
    used, c = G.any(axis=0), np.array([p.c for p in problems])
    pattern, (size, n), values = sp.csr_array(used), c.shape, np.ascontiguousarray(G[:, used])
    settings = moreau.Settings(
        device="cpu",
        batch_size=size,
        ipm_settings=moreau.IPMSettings(direct_solve_method="faer-1t"),
    )
    cones = moreau.Cones(psd_dims=_orders(problems[0]))
    solver = moreau.CompiledSolver(
        n, len(used), [0] * (n + 1), [], pattern.indptr, pattern.indices, cones, settings
    )

    def run():
        solver.setup(np.zeros((size, 0)), values)
        found = solver.solve(c, h)
        return zip(solver.info.status, found.x, found.z, strict=True)

    return run, lambda p, found: _conic_result(p, found[0].name, *found[1:], np.tril_indices)


PEERS = {"csdp": _csdp, "moreau": _moreau, "clarabel": _clarabel, "scs": _scs, "cvxopt": _cvxopt}


def installed():
    return [
        name
        for name in PEERS
        if (ctypes.util.find_library("sdp") if name == "csdp" else importlib.util.find_spec(name))
    ]


def _measure(name, batch, repeats):
    """Returns the median time in seconds, and the number of answers that `gpusdp.check` accepts."""
    problems = _real_members(batch)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        PEERS[name](problems[:1])[0]()
        (run, read), seconds = PEERS[name](problems), []
        with threadpool_limits(1):
            for _ in range(repeats):
                started = time.perf_counter()
                found = run()
                seconds.append(time.perf_counter() - started)
        pairs = zip(problems, found, strict=True)
        return np.median(seconds), sum(gpusdp.check(p, read(p, f), PEER_TOL) for p, f in pairs)


@cache
def _pool():
    return ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn"))


class Measurement(NamedTuple):
    rate: float  # problems per second
    right: float  # the share of the answers that pass the check at PEER_TOL


def measure(name, batch, repeats=3):
    """Times a peer on all cores. Moreau uses its own threads; the others get a process per core."""
    shares = 1 if name == "moreau" else min(usable_cores(), batch.batch_size)
    edges = np.linspace(0, batch.batch_size, shares + 1).astype(int)
    jobs = [
        _pool().submit(_measure, name, batch[a:b], repeats) for a, b in itertools.pairwise(edges)
    ]
    seconds, right = zip(*(job.result() for job in jobs), strict=True)
    return Measurement(batch.batch_size / max(seconds), sum(right) / batch.batch_size)
