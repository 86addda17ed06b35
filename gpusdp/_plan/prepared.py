"""All that is worked out once for a batch, before its first chunk is solved."""

import sys
from dataclasses import replace

import numpy as np

from gpusdp._backend.arrays import scratch_context
from gpusdp._backend.failure import BackendUnavailable, guarded
from gpusdp._backend.interface import Backend
from gpusdp._backend.kernels import NOT_BUILT
from gpusdp._backend.precision import Precision
from gpusdp._certify.verdict import Certifier
from gpusdp._options.checked import Options
from gpusdp._problem.form import Form
from gpusdp._reductions.sparse_structure import SparseStructure
from gpusdp._reductions.structure import Route, Structure

from .cost import TYPICAL_ITERATIONS, estimate, single_seconds
from .cpu import Plan, plan_for_cpu
from .gpu_choice import GpuChoice
from .plan import make_plan
from .route import sparse_path


class PreparedBatch:
    """A batch's structure and plan, and the certifier that will check its answers."""

    def __init__(self, form: Form, structure: Structure, plan: Plan, options: Options) -> None:
        self.structure, self.plan, self.backend = plan.sparse or structure, plan, plan.backend
        with self.backend.activated():
            _require_precision(self.backend, options.first_precision)
            self.certifier = Certifier(form, self.backend.self_tested(), float(options.tol))

    def for_changed_problems(self, form: Form, options: Options) -> PreparedBatch:
        """Prepares problems that a remedy has derived from these, on the same backend."""
        structure, sparse = Structure(form), None
        if isinstance(self.structure, SparseStructure):
            path = sparse_path(form, structure, estimate(structure, expanded=False))
            sparse = path.structure if path else None
        return PreparedBatch(form, structure, self.plan._replace(sparse=sparse), options)

    def on_dense_route(
        self, form: Form, options: Options, most_seconds: float
    ) -> PreparedBatch | None:
        """Prepares some of these problems for dense Newton systems and whole blocks.

        Returns None if they have those already, or if one would take longer than `most_seconds`.
        """
        if not isinstance(self.structure, SparseStructure):
            return None
        dense = self.structure.dense
        cost = estimate(dense, expanded=False)
        if TYPICAL_ITERATIONS * single_seconds(cost) > most_seconds:
            return None
        # Other chunks may be running, so the plan keeps to the cores that this chunk has.
        options = replace(options, threads=getattr(self.backend, "threads", 0) or 1)
        try:
            return PreparedBatch(form, dense, plan_for_cpu(form, dense, cost, options)[0], options)
        except MemoryError:
            return None


class PreparedForGpu:
    """A batch that goes to a GPU. It is prepared for a backend at that one's first chunk."""

    def __init__(self, structure: Structure, choice: GpuChoice) -> None:
        self._structure, self.choice = structure, choice
        self._ways: dict[str, PreparedBatch] = {}

    def on_gpu(self, way: str, form: Form, options: Options) -> PreparedBatch:
        """This may compile kernels. If those fail, the backend may be the CPU after all."""
        if way not in self._ways:
            with guarded(options.backend == "auto"):
                plan = self.choice.plan(way)
            self._ways[way] = _prepared(form, self._structure.for_another_backend(), plan, options)
        return self._ways[way]

    def limit_chunks(self, size: int) -> None:
        """Plans anew for smaller chunks, which the old plans could take for stragglers."""
        self.choice.layout.fitting = size
        self._ways.clear()

    def on_cpu(self, form: Form, options: Options) -> PreparedBatch:
        assert self.choice.stand_in is not None
        return _prepared(form, self._structure.for_another_backend(), self.choice.stand_in, options)


def prepare(form: Form, route: Route, options: Options) -> PreparedBatch | PreparedForGpu:
    """Raises `GpuFailure` if a GPU fails that the caller has not asked for by name."""
    if (gpu := form.gpu) is None:
        structure = Structure(form, route)
    else:
        with guarded(options.backend == "auto"), scratch_context(gpu):
            structure = Structure(form, route)
    plan = make_plan(form, structure, options)
    if isinstance(plan, GpuChoice):
        return PreparedForGpu(structure, plan)
    return _prepared(form, structure, plan, options)


def _prepared(form: Form, structure: Structure, plan: Plan, options: Options) -> PreparedBatch:
    uses_gpu = plan.backend.is_on_gpu or form.gpu is not None
    with np.errstate(all="ignore"), guarded(options.backend == "auto" and uses_gpu):
        return PreparedBatch(form, structure, plan, options)


def _require_precision(backend: Backend, precision: Precision) -> None:
    if backend.with_precision(precision, sys.maxsize) is None:
        why = NOT_BUILT if NOT_BUILT in backend.name else f"this solve runs on {backend.name}"
        raise BackendUnavailable(
            f"precision={precision.name!r} is not available without the kernels, and {why}"
        )
