"""Other solvers on a batch of LMIs with full blocks, each on every core.

Install them with pip install ".[peers]" and, for CSDP, the package coinor-csdp. Converting the data
is not timed. A complex block is embedded in a real one of twice its order.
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

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import gpusdp
from gpusdp._problem.validation import usable_cores


def _real_members(batch):
    def embedded(a):
        return np.block([[a.real, -a.imag], [a.imag, a.real]]) if np.iscomplexobj(a) else a

    real = gpusdp.LMIProblem(batch.c, [*map(embedded, batch.A0)], [*map(embedded, batch.A)])
    return [real[k] for k in range(real.batch_size)]


def _conic(problem, triangle):
    """G and h of h - G x in the cones, as scaled triangles."""

    def packed(matrices):
        i, j = triangle(matrices.shape[-1])
        return matrices[..., i, j] * np.where(i == j, 1, np.sqrt(2))

    return -np.hstack([*map(packed, problem.A)]).T, np.hstack([*map(packed, problem.A0)])


def _orders(problem):
    return [len(block) for block in problem.A0]


# Each of these prepares its problems, and returns a function that solves them all.


def _csdp(problems):
    """Through its library, so that neither process start nor parsing is timed."""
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

    def run():
        for data in loaded:
            point = [byref(each) for each in (Blocks(), ctypes.c_void_p(), Blocks())]
            library.initsoln(*data, *point)
            library.easy_sdp(
                *data, ctypes.c_double(), *point, byref(ctypes.c_double()), byref(ctypes.c_double())
            )

    return run


def _clarabel(problems, **chosen):
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    for name, value in chosen.items():
        setattr(settings, name, value)
    cones = [clarabel.PSDTriangleConeT(order) for order in _orders(problems[0])]
    zero = sp.csc_matrix((len(problems[0].c),) * 2)
    data = [(p.c, sp.csc_matrix(G), h) for p in problems for G, h in [_conic(p, np.tril_indices)]]
    return lambda: [clarabel.DefaultSolver(zero, *each, cones, settings).solve() for each in data]


def _scs(problems):
    import scs

    data = [
        {"c": p.c, "A": sp.csc_matrix(G), "b": h}
        for p in problems
        for G, h in [_conic(p, np.triu_indices)]
    ]
    settings, cones = (
        {"eps_abs": 1e-7, "eps_rel": 1e-7, "verbose": False},
        {"s": _orders(problems[0])},
    )
    return lambda: [scs.solve(each, cones, **settings) for each in data]


def _cvxopt(problems):
    from cvxopt import matrix, solvers

    def convert(p):
        columns = [matrix(-a.reshape(len(a), -1).T.copy()) for a in p.A]
        return {"c": matrix(p.c.copy()), "Gs": columns, "hs": [matrix(a.copy()) for a in p.A0]}

    data = [*map(convert, problems)]

    def run():
        for each in data:
            with contextlib.suppress(ArithmeticError):
                solvers.sdp(**each, options={"show_progress": False})

    return run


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
    return lambda: (solver.setup(np.zeros((size, 0)), values), solver.solve(c, h))


PEERS = {"csdp": _csdp, "moreau": _moreau, "clarabel": _clarabel, "scs": _scs, "cvxopt": _cvxopt}


def installed():
    return [
        name
        for name in PEERS
        if (ctypes.util.find_library("sdp") if name == "csdp" else importlib.util.find_spec(name))
    ]


def _seconds(name, batch, repeats):
    problems = _real_members(batch)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        PEERS[name](problems[:1])()
        run, seconds = PEERS[name](problems), []
        with threadpool_limits(1):
            for _ in range(repeats):
                started = time.perf_counter()
                run()
                seconds.append(time.perf_counter() - started)
    return np.median(seconds)


@cache
def _pool():
    return ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn"))


def rate(name, batch, repeats=3):
    """Problems per second. Moreau has its own threads; the others get one process per core."""
    shares = 1 if name == "moreau" else min(usable_cores(), batch.batch_size)
    edges = np.linspace(0, batch.batch_size, shares + 1).astype(int)
    jobs = [
        _pool().submit(_seconds, name, batch[a:b], repeats) for a, b in itertools.pairwise(edges)
    ]
    return batch.batch_size / max(job.result() for job in jobs)
