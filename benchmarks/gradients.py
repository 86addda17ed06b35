"""Times gradients against a plain solve and cvxpylayers, and counts what warm starts save.

python benchmarks/gradients.py
"""

import statistics
import warnings

import cvxpy as cp
import numpy as np
import torch
from common import WORKLOADS, heading, print_machine, row, timed

import gpusdp
from gpusdp.cvxpy import Layer

ORDER, BATCH, PEER_BATCH, ROUNDS = 6, 4000, 200, 7
FEASIBLE = [name for name in WORKLOADS if name != "lyapunov"]
# diffcp runs twice, to show its accuracy at its default tolerance and at a tight one.
PEERS = {
    "cvxpylayers, diffcp": ("DIFFCP", {}),
    "cvxpylayers, diffcp at eps 1e-8": ("DIFFCP", {"eps": 1e-8}),
    "cvxpylayers, Moreau": ("MOREAU", {}),
}


def backward_over_forward():
    heading("Over a plain solve", "Workload", "Solve and gradient", "With center=True", "Flagged")
    for name in FEASIBLE:
        problem, ratios = WORKLOADS[name](), []
        weights = np.random.default_rng(0).standard_normal(
            (problem.batch_size, problem.c.shape[-1])
        )
        for _ in range(1 + ROUNDS):  # the three calls alternate; the first round only warms up
            forward, result = timed(lambda p=problem: gpusdp.solve(p), 1)
            given = {"problem": problem, "result": result, "x": weights, "flagged": "keep"}
            backward, found = timed(lambda given=given: gpusdp.gradient(**given), 1)
            centred, _ = timed(lambda p=problem: gpusdp.solve(p, center=True), 1)
            ratios.append((1 + backward / forward, centred / forward))
        medians = (f"{statistics.median(column):.2f}" for column in zip(*ratios[1:], strict=True))
        row(name, *medians, f"{found.flagged.mean():.2%}")


def eigenvector():
    M, X = cp.Parameter((ORDER, ORDER)), cp.Variable((ORDER, ORDER), PSD=True)
    model = cp.Problem(cp.Minimize(cp.trace(M @ X)), [cp.trace(X) == 1])
    return (model, [M], [X]), lambda values: 1.0 * (values == values[:, :1])


def projection():
    M, X = cp.Parameter((ORDER, ORDER)), cp.Variable((ORDER, ORDER), PSD=True)
    return (cp.Problem(cp.Minimize(cp.norm(X - M, "fro"))), [M], [X]), torch.relu


def _gradient(function, matrices, weights):
    matrices = matrices.clone().requires_grad_()
    (function((matrices + matrices.mT) / 2) * weights).sum().backward()
    return matrices.grad


def against_peers():
    columns = "Problems/s", "Median error of the gradient", "gpusdp's speed over it"
    heading(f"Forward and backward, at order {ORDER}", "Model", "Layer", *columns)
    matrices, weights = torch.tensor(
        np.random.default_rng(0).standard_normal((2, BATCH, ORDER, ORDER))
    )
    for build in (eigenvector, projection):
        model, of_eigenvalues = build()

        def exact(M, function=of_eigenvalues):
            values, vectors = torch.linalg.eigh(M)
            return vectors * function(values)[:, None] @ vectors.mT

        ours, expected = None, _gradient(exact, matrices, weights)
        for name, layer, size in [("gpusdp", Layer(*model), BATCH), *_peer_layers(model)]:
            given = lambda M, layer=layer: layer(M)[0], matrices[:size], weights[:size]
            try:
                _gradient(*given)
                seconds, found = timed(lambda given=given: _gradient(*given))
            except Exception as error:
                row(build.__name__, name, f"does not run: {str(error)[:60]}", "", "")
                continue
            ours = ours or size / seconds
            error = (found - expected[:size]).abs().amax((1, 2)).median()
            row(
                build.__name__,
                name,
                f"{size / seconds:,.0f}",
                f"{error:.0e}",
                f"{ours * seconds / size:.0f}",
            )


def _peer_layers(model):
    try:
        from cvxpylayers.torch import CvxpyLayer
    except ImportError:
        return
    for name, (solver, settings) in PEERS.items():
        yield name, CvxpyLayer(*model, solver=solver, solver_args=settings), PEER_BATCH


def _nudged(problem):
    """Returns the problem with each number changed at random by about 0.1%."""
    rng = np.random.default_rng(0)

    def nudge(array, is_matrix=True):
        noise = rng.standard_normal(array.shape)
        return array * (1 + 1e-3 * ((noise + noise.mT) / 2**0.5 if is_matrix else noise))

    return gpusdp.LMIProblem(
        nudge(problem.c, False), [*map(nudge, problem.A0)], [*map(nudge, problem.A)]
    )


def warm_starts():
    methods = ("homogeneous", "path-following", "cut")
    heading("Iterations over a cold start's: nearby / unrelated", "Workload", *methods)
    for name, make in WORKLOADS.items():
        cells, whole = [], make(200)
        problem, other = whole[:100], whole[100:]
        for method in methods:
            starts = [None, *(gpusdp.solve(p, method) for p in (problem, other))]
            cold, *warm = (
                gpusdp.solve(_nudged(problem), method, start=s).iterations.mean() for s in starts
            )
            cells.append(" / ".join(f"{count / cold:.2f}" for count in warm))
        row(name, *cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_machine()
    backward_over_forward()
    against_peers()
    warm_starts()
