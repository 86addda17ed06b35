"""Writes tests/stored/release-N with that release's own code. A stored file is never rewritten.

    git archive COMMIT | tar -x -C RELEASE
    PYTHONPATH=RELEASE python tests/releases/make_samples.py N

Use the release's oldest supported NumPy, SciPy and CVXPY: newer versions load their pickles, but
the reverse can fail. The release needs no kernels. PyTorch must be installed, and CuPy must not
find a GPU.
"""

import json
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import cvxpy
import numpy as np
import samples
import torch

import gpusdp
import gpusdp.cvxpy
from gpusdp import generators


def problems_and_results(release, scratch):
    found = {
        name: make() for name, (first, make, _) in samples.PROBLEMS.items() if first <= release
    }
    for name, text in samples.MAXIMA.items() if release > 1 else ():
        (scratch / "maximum.cbf").write_text(text)
        found[name] = gpusdp.read(scratch / "maximum.cbf")
    for name, problem in [*found.items()]:
        found[f"{name}-result"] = gpusdp.solve(problem, history=name in ("lmi", "conic-lmi"))
    found["cut-result"] = gpusdp.solve(
        found["square"], "cut", max_iterations=2, matrices=False, history=True
    )
    return found


def other_objects(release, found):
    small, square = generators.random_lmi(2, (2,), batch=2), found["square"]
    tensors = gpusdp.LMIProblem(
        torch.tensor(square.c), gpusdp.Diagonal(torch.tensor(square.A0[0])), square.A
    )
    functions = {name: getattr(gpusdp, name) for name in gpusdp.__all__ if name != "generators"}
    objects = {
        "methods": {name: getattr(gpusdp, name)(**kw) for name, kw in samples.METHODS.items()},
        "markers": [gpusdp.Diagonal(np.arange(6.0))],
        "recipe": generators.Recipe(generators.random_lmi, 9, 4, n=2, orders=(2, 3))[3:6],
        "center": gpusdp.analytic_center(found["lmi"], [1, 2, 3, 4, 5], history=True),
        "comparison": gpusdp.compare(small, methods=["homogeneous", "cut"], backends=["numpy"]),
        "functions": functions,
        "tensors": (tensors, gpusdp.solve(tensors)),
    }
    try:
        gpusdp.solve(small, backend="cupy")
    except RuntimeError as error:
        objects["backend-error"] = error
    if release > 1:
        values = np.arange(6.0)
        objects["markers"] += [gpusdp.SecondOrder(values, 2), gpusdp.Exponential(values)]
        for name in ("conic-lmi", "conic-standard"):
            pair = found[name], found[f"{name}-result"]
            objects[f"{name}-gradient"] = gpusdp.gradient(*pair, objective=1.0)
    return objects


def cvxpy_objects(release):
    # CVXPY numbers its objects from 1 in each process. Stored ones must not clash with a test's.
    cvxpy.lin_ops.lin_utils.ID_COUNTER.count = release * 10**9
    model, parameter, _, values, _ = samples.layer_models()["semidefinite"]
    objects = {
        "cvxpy-solver": gpusdp.cvxpy.GPUSDP(method=gpusdp.PathFollowing(), history=True),
        "cvxpy-batch": (model, gpusdp.cvxpy.solve_batch(model, {parameter: values})),
    }
    model, parameter, _, values, _ = samples.layer_models()["semidefinite"]
    parameter.value = values[0]
    model.solve(solver=gpusdp.cvxpy.GPUSDP())
    objects["cvxpy-model"] = model
    for name, (model, parameter, variable, *_) in samples.layer_models().items():
        if release > 1:
            objects[f"layer-{name}"] = gpusdp.cvxpy.Layer(model, [parameter], [variable], tol=1e-9)
    if release > 1:
        cvxpy.lin_ops.lin_utils.ID_COUNTER.count = release * 10**9 + 10**6
        x, a = cvxpy.Variable(name="x"), cvxpy.Parameter(name="a")
        model = cvxpy.Problem(cvxpy.Minimize(cvxpy.huber(x - a, 1) + cvxpy.square(x)))
        objects["cvxpy-huber"] = model, gpusdp.cvxpy.solve_batch(model, {a: np.array([1.0, 4.0])})
    return objects


def write_checkpoints(release, scratch):
    """Runs each command and deletes all chunks but the first, as if the run had been killed."""
    for name, (arguments, _) in samples.checkpoint_commands(release).items():
        target = samples.folder(release) / name
        if not target.exists():
            command = [sys.executable, "-m", "gpusdp", "solve", *arguments, "--checkpoint", target]
            subprocess.run([*command, "-q"], cwd=scratch, check=True)
            for chunk in sorted(target.glob("*.npz"))[1:]:
                chunk.unlink()


def main(release, scratch):
    assert Path(__file__).resolve().parents[2] not in Path(gpusdp.__file__).resolve().parents
    folder = samples.folder(release)
    folder.mkdir(exist_ok=True)

    def store(name, write):
        if not (folder / name).exists():
            write(folder / name)

    def store_json(name, content):
        lines = (json.dumps({k: v}, separators=(",", ":"))[1:-1] for k, v in content.items())
        store(name, lambda path: path.write_text("{\n" + ",\n".join(lines) + "\n}\n"))

    found = problems_and_results(release, scratch)
    for name, item in (found | ({"wide": samples.wide()} if release > 1 else {})).items():
        if not samples.npz_path(release, name).exists():
            gpusdp.write(samples.npz_path(release, name), item)
    objects = found | other_objects(release, found) | cvxpy_objects(release)
    for name, item in objects.items():
        store(f"{name}.pickle", lambda path, item=item: path.write_bytes(pickle.dumps(item)))
    answers = [name for name in objects if name.endswith(("result", "gradient", "center"))]
    store_json("checksums.json", {name: samples.checksums(objects[name]) for name in answers})
    seeds = {name: [*map(samples.moments, samples.generated(name))] for name in samples.FAMILIES}
    store_json("seeds.json", seeds)
    write_checkpoints(release, scratch)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(int(sys.argv[1]), Path(scratch))
