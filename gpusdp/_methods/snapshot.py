"""What the log and the history show of one iterate."""

from typing import Any

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._model.model import Data
from gpusdp._problem.answer import Record

from .base import Stage
from .measures import residuals_of, solution_error


def _measure(backend: Backend, data: Data, stage: Stage, work: Any) -> tuple[Any, ...]:
    """Returns (name, array) pairs, since a traced program can return only tuples."""
    model, state = data.bind(backend), backend.unpack_exact(work).state
    point, scales = stage.point(model, state), model.scales
    residuals, tau = residuals_of(model, point), point.tau
    dual = model.constraints.as_posed(residuals.dual)
    measured = {
        "x": point.x / tau,
        "objective": residuals.cost / tau + model.offset,
        "dual_objective": residuals.gain / tau + model.offset,
        "error": model.largest(solution_error(model, point, residuals)),
        "primal_residual": model.norm(residuals.primal) / (tau * scales.a0_size),
        "dual_residual": model.norm(dual) / (tau * scales.c_size),
        "gap": residuals.complementarity / (tau * tau),
    }
    return tuple((measured | stage.record(model, state)).items())


def snapshot(
    backend: Backend, data: Data, stage: Stage, work: Any, iterations: Array, size: int
) -> Record:
    record = dict(backend.call(_measure, data, stage, work), iteration=iterations)
    x = backend.download(record.pop("x"))
    numbers = {name: backend.read(array, size) for name, array in record.items()}
    return {"x": np.broadcast_to(x, (size, x.shape[1])), **numbers}
