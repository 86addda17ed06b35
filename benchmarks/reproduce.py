"""Shows whether a change of the code has changed any answer, to the last bit.

    python benchmarks/reproduce.py record before.json     # on the old code
    python benchmarks/reproduce.py compare before.json    # on the new code

It solves a fixed, varied set of problems, and keeps the statuses, the iteration counts and a hash
of every array that is returned. Rounding differs between processors, so record and compare on one
machine. With ../shared beside the checkout, the set includes planted problems and SDPLIB files.
"""

import contextlib
import hashlib
import io
import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import gpusdp
from gpusdp import generators

SHARED = Path(__file__).resolve().parents[2] / "shared"
PLANTED_SEEDS = {"default": 30, "methods": 20, "features": 14, "sparse": 16, "disguised": 24}
PLANTED_SEEDS |= {"illposed": 24}
FILES = [
    "hinf1",
    "hinf7",
    "hinf12",
    "control1",
    "theta1",
    "qap5",
    "gpp100",
    "infp1",
    "infd1",
    "mcp100",
]
SETTINGS = {
    "default": {},
    "portable": {"kernels": False},
    "cut": {"method": "cut"},
    "path-following": {"method": "path-following", "history": True},
    "centred": {"center": True, "tol": 1e-7},
    "double-double": {"precision": "double-double"},
    "cut short": {"max_iterations": 4},
}
UNREACHABLE = {"tol": 1e-15, "precision": "double", "threads": 1}  # so that every remedy is tried


def digest(value):
    """Returns a hash of the bytes of all the arrays in nested lists and dictionaries."""
    if isinstance(value, dict):
        value = [value[name] for name in sorted(value)]
    if isinstance(value, list | tuple):
        return hashlib.sha1("".join(map(digest, value)).encode()).hexdigest()[:16]
    array = np.asarray(value.toarray() if sp.issparse(value) else value)
    data = repr(array.tolist()).encode() if array.dtype.kind in "OU" else array.tobytes()
    return hashlib.sha1(data).hexdigest()[:16]


def summary(result):
    arrays = {name: value for name, value in vars(result).items() if name != "backend"}
    return [np.ravel(result.status).tolist(), np.ravel(result.iterations).tolist(), digest(arrays)]


def generated_cases():
    problems = {
        "random": generators.random_lmi(5, [4, 3], batch=40),
        "large": generators.random_lmi(12, [40]),
        "lyapunov": generators.lyapunov(3, batch=24),
        "max-cut": generators.max_cut(12, batch=10),
        "quantum": generators.state_discrimination(3, 3, batch=10),
    }
    for name, problem in problems.items():
        for label, options in SETTINGS.items():
            yield f"{name}, {label}", summary(gpusdp.solve(problem, threads=1, **options))
        result = gpusdp.solve(problem, threads=1)
        yield f"{name}, warm", summary(gpusdp.solve(problem, start=result, threads=1))
        yield f"{name}, bad start", summary(gpusdp.solve(problem, start=result, **UNREACHABLE))
        yield f"{name}, gradient", digest(vars(gpusdp.gradient(problem, result, objective=1.0)))
    yield "analytic centre", summary(gpusdp.analytic_center(problems["random"], threads=1))
    band, i = np.diag(np.random.default_rng(0).standard_normal(299), 1), np.arange(300)
    diagonals = sp.coo_array((np.ones(300), (i, i, i)), shape=(300,) * 3)
    chordal = gpusdp.LMIProblem(np.ones(300), -band - band.T, diagonals)
    yield "cliques", summary(gpusdp.solve(chordal, threads=1))
    yield "cliques, unreachable", summary(gpusdp.solve(chordal, **UNREACHABLE))
    flat = gpusdp.LMIProblem([1, 0], gpusdp.Exponential([0, 0, 1]), np.eye(3)[:2])
    yield "flat ray", summary(gpusdp.solve(flat))
    for size in (1e-9, 1e-11, 1e-13):  # x >= 1 / y and y <= size, so the solution is far away
        A = [np.array([np.diag([1.0, 0]), np.diag([0, 1.0])]), np.array([[0.0], [-1]])]
        far = gpusdp.LMIProblem([1, 0], [np.array([[0.0, 1], [1, 0]]), np.array([size])], A)
        yield f"far {size}", summary(gpusdp.solve(far))
    yield "list", [*map(summary, gpusdp.solve([problems["random"][k] for k in range(4)]))]


def shared_cases():
    sys.path.insert(0, str(SHARED / "yardstick"))
    import planted

    for suite, count in PLANTED_SEEDS.items():
        for seed in range(count):
            members, options, _ = planted.trial(suite, seed)
            problems = [planted.posed(member, sparse=True) for member in members[:2]]
            problems += [planted.posed(members)] if members and suite != "sparse" else []
            for k, problem in enumerate(problems):
                result = gpusdp.solve(problem, threads=1, **options)
                yield f"{suite} {seed}.{k}", summary(result)
                if suite == "features":
                    yield f"{suite} {seed}.{k}, extras", _extras(problem, result, options)
    for seed in range(PLANTED_SEEDS["sparse"]):
        member = planted.trial("sparse", seed)[0][0]
        if seed % 4 == 0:
            problem = planted.posed(member, sparse=True)
            yield f"sparse {seed}, unreachable", summary(gpusdp.solve(problem, **UNREACHABLE))
        for k, member in enumerate(planted.trial("cvxpy", seed)[0]):
            yield f"cvxpy {seed}.{k}", digest([*map(str, planted.by_cvxpy(member, threads=1))])
    for name in FILES:
        problem = gpusdp.read(next((SHARED / "data").rglob(f"{name}.dat-s*")))
        yield name, summary(gpusdp.solve(problem, threads=1))


def _extras(problem, result, options):
    """Returns digests of a warm-started solve, the check, a gradient, and the written files."""
    vector = "x" if isinstance(problem, gpusdp.LMIProblem) else "y"
    found = [summary(gpusdp.solve(problem, start=result, threads=1, **options))]
    found.append(digest(gpusdp.check(problem, result)))
    weights = {vector: np.ones(getattr(result, vector).shape[-1])}
    found.append(digest(vars(gpusdp.gradient(problem, result, threads=1, **weights))))
    with tempfile.TemporaryDirectory() as folder:
        for path in (Path(folder) / f"p{ending}" for ending in (".dat-s", ".cbf")):
            with contextlib.suppress(ValueError):  # not every format holds every problem
                gpusdp.write(path, problem)
                found.append(hashlib.sha1(path.read_bytes()).hexdigest()[:16])
    return found


def main(action, path):
    warnings.simplefilter("ignore")
    with contextlib.redirect_stdout(io.StringIO()):
        found = dict(generated_cases()) | (dict(shared_cases()) if SHARED.is_dir() else {})
    if action == "record":
        Path(path).write_text(json.dumps(found))
        print(f"recorded {len(found)} cases")
        return 0
    before = json.loads(Path(path).read_text())
    changed = [name for name in before if before[name] != found.get(name)]
    for name in changed:
        print(f"{name}:\n  was {before[name]}\n  is  {found.get(name)}")
    print(f"{len(before) - len(changed)} of {len(before)} cases are reproduced exactly")
    return int(bool(changed))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
