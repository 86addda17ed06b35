"""Plots of a solve or a comparison. Each function returns a Matplotlib figure.

This module needs Matplotlib, which the `plot` extra installs.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._backend.arrays import to_host
from ._diagnostics.compare import Comparison
from ._problem.cone_types import EXPONENTIAL, SecondOrderCone, unknown_cone
from ._problem.form import Block
from ._problem.infinite import finite, infinite_rows
from ._problem.problems import LMIProblem
from ._problem.result import Center, Result

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ModuleNotFoundError:
    raise ImportError("gpusdp.plot needs Matplotlib: pip install matplotlib") from None

__all__ = ["comparison", "convergence", "region"]

_GRID = 301  # points along each axis at which `region` evaluates the barrier
_MOST_CURVES = 200  # problems of a batch that `convergence` draws


def _axes(ax: Axes | None) -> Any:
    return pyplot.subplots(figsize=(6.4, 4.8), layout="constrained")[1] if ax is None else ax


def _history(result: Result | Center) -> dict[str, np.ndarray]:
    if result.history is None:
        raise ValueError("this result has no history; solve with history=True")
    return result.history


def convergence(result: Result, ax: Axes | None = None) -> Figure:
    """Plots how the errors of a solve fall with each iteration.

    For one problem, the curves are the primal residual, the dual residual and the gap. For a batch,
    each of the first 200 problems has one curve, of its largest relative error.

    Parameters
    ----------
    result : Result
        The result of a solve with ``history=True``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that holds the plot.

    Raises
    ------
    ValueError
        If the result has no history.

    Examples
    --------
    >>> import gpusdp.plot
    >>> result = gpusdp.solve(gpusdp.generators.max_cut(6), history=True)
    >>> figure = gpusdp.plot.convergence(result)
    >>> [line.get_label() for line in figure.axes[0].lines]
    ['primal residual', 'dual residual', 'gap']
    >>> figure.savefig("convergence.png")
    """
    history, ax = _history(result), _axes(ax)
    if history["gap"].ndim == 2:
        ax.semilogy(history["error"][:_MOST_CURVES].T, color="C0", alpha=0.3, linewidth=1)
        ax.set_ylabel("largest relative error")
    else:
        for name in ("primal_residual", "dual_residual", "gap"):
            values = np.where(history[name] > 0, history[name], np.nan)
            ax.semilogy(values, marker=".", label=name.replace("_", " "))
        ax.legend()
        ax.set_title(result.status)
    ax.set_xlabel("iteration")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    return ax.figure


def _barrier_terms(block: Block, slack: np.ndarray) -> np.ndarray:
    """Returns the numbers whose logarithms make up the barrier: all positive in the interior."""
    if not block.cone.couples_entries:
        return slack if block.is_vector else np.linalg.eigvalsh(slack)
    vectors = slack.reshape(*slack.shape[:-1], -1, block.cone.length)
    if type(block.cone) is SecondOrderCone:
        head, tail = vectors[..., 0], np.linalg.norm(vectors[..., 1:], axis=-1)
        return np.concatenate([head - tail, head + tail], axis=-1)
    if block.cone != EXPONENTIAL:
        raise unknown_cone(block.cone, "gpusdp.plot")
    x, y, z = np.moveaxis(vectors, -1, 0)
    with np.errstate(all="ignore"):
        return np.concatenate([y * np.log(z / y) - x, y, z], axis=-1)


def _barrier(problem: LMIProblem, weights: Any, points: np.ndarray) -> np.ndarray:
    """Returns the weighted barrier at each point, or NaN outside the feasible region."""
    total = np.zeros(points.shape[:-1])
    form = finite(problem._form, infinite_rows(problem._form))
    for weight, block in zip(weights, form.blocks, strict=True):
        slack = to_host(block.constant) + np.tensordot(
            points, block.coefficients.to_sparse().toarray(), 1
        )
        spectrum = _barrier_terms(block, slack)
        total -= weight * np.log(np.where(spectrum > 0, spectrum, np.nan)).sum(axis=-1)
    return total


def _grid(limits: np.ndarray, count: int) -> np.ndarray:
    return np.stack(np.meshgrid(*(np.linspace(low, high, count) for low, high in limits)), axis=-1)


def _window(problem: LMIProblem, weights: Any, path: np.ndarray) -> np.ndarray:
    """Returns axis limits that show the path, and the region within three times its extent."""
    reach = 3 * (np.ptp(path, axis=0).max() or 1 + np.abs(path).max())
    points = _grid(path[-1][:, None] + [-reach, reach], 81)
    shown = np.concatenate([path, points[np.isfinite(_barrier(problem, weights, points))]])
    margin = 0.08 * np.ptp(shown, axis=0) + reach / 40
    return np.stack([shown.min(axis=0) - margin, shown.max(axis=0) + margin], axis=1)


def region(
    problem: LMIProblem,
    result: Result | Center | None = None,
    *,
    weights: ArrayLike | None = None,
    limits: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Plots the feasible region of a problem in two variables, with the contours of its barrier.

    Parameters
    ----------
    problem : LMIProblem
        One problem in two variables, without a batch axis.
    result : Result or Center, optional
        The result of `solve` or `analytic_center` with ``history=True``. It adds the path of the
        iterates, and for SDP-CUT the cuts and centres.
    weights : array_like, optional
        The weight of each block in the barrier. The default is 1.
    limits : array_like, optional
        The window, as ``((left, right), (bottom, top))``. By default it is fitted to the path and
        the region around it, or without a result to the region around the origin.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that holds the plot.

    Raises
    ------
    ValueError
        If the problem is not one LMI in two variables, or the result has no history.

    Examples
    --------
    Minimise ``x_1 + x_2`` over the unit disc:

    >>> import gpusdp.plot
    >>> disc = gpusdp.LMIProblem([1, 1], np.eye(2), np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]]]))
    >>> figure = gpusdp.plot.region(disc, gpusdp.solve(disc, "cut", history=True))
    >>> figure.axes[0].get_legend_handles_labels()[1]
    ['cuts', 'centres', 'path', 'start', 'end']
    """
    if (
        not isinstance(problem, LMIProblem)
        or problem._form.n != 2
        or problem.batch_size is not None
    ):
        raise ValueError("a region can be drawn only for one LMIProblem in two variables")
    weights = np.ones(len(problem.A)) if weights is None else weights
    history = {"x": np.zeros((1, 2))} if result is None else _history(result)
    recorded = np.isfinite(history["x"]).all(axis=1)
    history = {name: values[recorded] for name, values in history.items()}
    path, ax = history["x"], _axes(ax)
    limits = _window(problem, weights, path) if limits is None else np.asarray(limits, float)
    points = _grid(limits, _GRID)
    barrier, plane = _barrier(problem, weights, points), (points[..., 0], points[..., 1])
    inside = np.isfinite(barrier)
    if inside.any():
        ax.contourf(*plane, inside, [0.5, 1.5], colors=["#dbe9f6"])
        levels = np.unique(np.quantile(barrier[inside], np.linspace(0.03, 0.95, 10)))
        ax.contour(*plane, barrier, levels, colors="#7fa6cc", linewidths=0.6, linestyles="solid")
    if "cuts" in history and to_host(problem.c).any():
        _draw_cuts(ax, to_host(problem.c), history)
    if result is not None:
        ax.plot(*path.T, ".-", color="black", linewidth=1, markersize=4, label="path")
        ax.plot(*path[0], "o", color="C2", label="start")
        ax.plot(*path[-1], "*", color="C3", markersize=13, label="end")
        ax.legend()
    ax.set(xlim=limits[0], ylim=limits[1], xlabel="$x_1$", ylabel="$x_2$")
    return ax.figure


def _draw_cuts(ax: Axes, c: np.ndarray, history: dict[str, np.ndarray]) -> None:
    centres = (history["centred"] > 0) & (history["cuts"] > 0) & (history["relaxation"] == 0)
    levels = (history["x"] @ c + history["cut_slack"])[centres]
    for index, level in enumerate(levels):
        foot, label = c * level / (c @ c), None if index else "cuts"
        ax.axline(foot, foot + np.array([-c[1], c[0]]), color="C1", linewidth=0.8, label=label)
    if centres.any():
        ax.plot(*history["x"][centres].T, "s", color="C1", markersize=5, label="centres")


def comparison(found: Comparison, ax: Axes | None = None) -> Figure:
    """Plots problems per second against batch size, with one curve per backend and method.

    Parameters
    ----------
    found : Comparison
        The result of `compare`, best with several `sizes`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that holds the plot.

    Examples
    --------
    >>> import gpusdp.plot
    >>> batch = gpusdp.generators.max_cut(4, batch=8)
    >>> figure = gpusdp.plot.comparison(gpusdp.compare(batch, backends=["numpy"], sizes=[2, 8]))
    >>> figure.axes[0].lines[0].get_xdata().tolist()
    [2, 8]
    """
    ax, curves = _axes(ax), dict[str, list[tuple[int, float]]]()
    for row in found.rows:
        curves.setdefault(f"{row['backend']}; {row['method']}", []).append(
            (row["size"], row["problems_per_second"])
        )
    for label, points in curves.items():
        ax.loglog(*zip(*sorted(points), strict=True), marker="o", label=label)
    ax.set(xlabel="batch size", ylabel="problems per second", title=found.environment["processor"])
    ax.grid(alpha=0.3)
    ax.legend()
    return ax.figure
