"""Differentiates a batch of LMI problems, chunk by chunk."""

import threading
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusdp._attempts.runner import AttemptRunner
from gpusdp._backend.arrays import (
    device_context,
    is_on_gpu,
    kind_of,
    namespace_of,
    new_like,
    pick_members,
    to_host,
    write_rows,
)
from gpusdp._backend.cupy.pool import gives_memory_back
from gpusdp._backend.trees import Array, map_arrays
from gpusdp._cones.stacks import add_up
from gpusdp._methods.adjoint import Probes, adjoint
from gpusdp._options.checked import Options
from gpusdp._problem.answer import Answer, Cotangent, Start
from gpusdp._problem.form import Form
from gpusdp._problem.status import Status
from gpusdp._reductions.structure import Route
from gpusdp._run.chunk_loop import run_chunks
from gpusdp._run.collect import is_host_data
from gpusdp._run.gpu_failure import CpuFallback
from gpusdp._run.ledger import Ledger
from gpusdp._run.transfers import Delivery

from .products import Factors, products


class Request(NamedTuple):
    """The solution and weights to differentiate, and which gradients are wanted."""

    solution: Start
    weights: Cotangent
    is_optimal: np.ndarray
    wanted: list[bool]  # one flag for each array of `Form.arrays`
    probes: Probes
    keeps_flagged: bool  # True to give a flagged problem the central path's derivative instead of 0


def _factors(
    runner: AttemptRunner, chunk: Form, solution: Start, weights: Cotangent, request: Request
) -> tuple[Factors, np.ndarray]:
    """Solves a chunk's adjoint systems. Returns the factors, and which problems are flagged."""
    # No final check follows a gradient.
    backend, optimal = runner.backend.self_tested(), np.full(chunk.size, Status.OPTIMAL)
    chain = runner.prepared.structure.reduce(chunk, backend)
    reduced = (
        chain.carry(solution),
        chain.carry_cotangent(weights),
        request.probes,
        request.keeps_flagged,
    )
    found = backend.call(adjoint, chain.reduced, *reduced)
    point = chain.restore(Answer(optimal, None, found.x, found.Z))
    change = chain.restore_adjoint(Answer(optimal, None, found.u, found.D))
    # Where a gradient is discarded the blocks are already 0, but restoring the equalities adds
    # terms to the vectors, so zero those here.
    x, y, u, v, objective = map_arrays(
        lambda vector: backend.xp.where(found.is_kept > 0, vector, 0.0),
        (point.x, point.y, change.x, change.y, weights.objective),
    )
    factors = Factors(x, tuple(point.Z), y, u, tuple(change.Z), v, objective)
    factors = map_arrays(partial(backend.spread, size=chunk.size), factors)
    return factors, backend.read(found.is_smooth, chunk.size) == 0


def _for_caller(array: Array) -> Array:
    """Copies an array out of the solver's own device memory."""
    if not is_on_gpu(array):
        return array
    copy = new_like("empty", array, array.shape, array.dtype)
    write_rows(copy, 0, array)
    return copy


class _Gradients:
    """Accumulates a batch's gradients. Chunks may arrive in any order and from any thread."""

    def __init__(self, form: Form, request: Request) -> None:
        self.form, self.request, self.flags = form, request, ~request.is_optimal
        self.on_host, self._lock = is_host_data(form), threading.Lock()
        self._arrays, self._keys = [array for array, _ in form.arrays()], form.array_keys()
        # Both are keyed by index in `Form.arrays`.
        self._batched: dict[int, Array] = {}  # the gradients for batched arrays
        self._terms: dict[int, dict[int, Array]] = {}  # each chunk's term, for shared arrays

    def of_chunk(self, runner: AttemptRunner, chunk: Form, some: slice) -> Delivery:
        """Differentiates the optimal members of `chunk`, which is slice `some` of the batch."""
        backend, request = runner.backend, self.request
        members = np.flatnonzero(request.is_optimal[some])
        if not len(members):
            return lambda: None
        if backend.xp is np:
            self._move_to_host()
        is_whole = len(members) == chunk.size

        def own(array: Array) -> Array:
            if array.shape[0] > 1:
                array = pick_members(array, some if is_whole else some.start + members)
            return backend.asarray(array, kind_of(array) == "c")

        given = map_arrays(own, (request.solution, request.weights))
        part = chunk if is_whole else chunk.members(members)
        factors, self.flags[some.start + members] = _factors(runner, part, *given, request)
        if not is_whole:
            zeros = map_arrays(lambda array: backend.xp.zeros_like(array[:1, ...]), factors)
            factors = backend.gather([(np.arange(chunk.size), zeros), (members, factors)])
        pairs = zip(self.form.arrays(), products(backend, chunk, factors), strict=True)
        shares, terms = dict[int, Array](), dict[int, Array]()
        for place, ((array, ndim), product) in enumerate(pairs):
            if request.wanted[place] and array.ndim > ndim:
                whole = self._batched_gradient(place, factors.x)
                target = whole[some, ...] if isinstance(whole, np.ndarray) else None
                if (share := product(target)) is not target:
                    shares[place] = share
            elif request.wanted[place]:
                terms[place] = product(None)
        return partial(self._store, some.start, shares, terms)

    def _store(self, first: int, shares: dict[int, Array], terms: dict[int, Array]) -> None:
        """Stores a chunk's gradients. The terms come last, so that a failure leaves none behind."""
        for place, share in shares.items():
            write_rows(self._batched[place], first, share)
        terms = {
            place: to_host(term) if self.on_host or sp.issparse(self._arrays[place]) else term
            for place, term in terms.items()
        }
        for place, term in terms.items():
            self._terms.setdefault(place, {})[first] = term

    def _move_to_host(self) -> None:
        """Downloads what has been gathered so far, and gathers the rest on the host."""
        with self._lock:
            if not self.on_host:
                for arrays in (self._batched, *self._terms.values()):
                    arrays.update({key: to_host(array) for key, array in arrays.items()})
            self.on_host = True

    def _batched_gradient(self, place: int, sample: Array) -> Array:
        """Returns the whole batch's gradient for a batched array, allocating it on first use."""
        with self._lock:
            if place not in self._batched:
                # NumPy gives `empty` arrays larger pages. Use one if every chunk will be written.
                make = "empty" if self.request.is_optimal.all() else "zeros"
                sample = np.zeros(0) if self.on_host else sample
                self._batched[place] = self._new(place, make, sample)
            return self._batched[place]

    def _new(self, place: int, make: str, sample: Array) -> Array:
        array, block = self._arrays[place], self._keys[place].block
        is_complex = block is not None and self.form.blocks[block].is_complex
        shape = (array.nnz,) if sp.issparse(array) else array.shape
        xp = namespace_of(sample)
        return new_like(make, sample, shape, xp.complex128 if is_complex else xp.float64)

    def arrays(self) -> list[Any]:
        found: list[Any] = []
        for place, array in enumerate(self._arrays):
            whole, terms = self._batched.get(place), self._terms.get(place, {})
            if terms:  # in order, so that the sum does not depend on the threads
                with device_context(terms[min(terms)]):
                    whole = _for_caller(add_up(terms[first] for first in sorted(terms)))
            if whole is None and self.request.wanted[place]:
                whole = self._new(place, "zeros", np.zeros(0))
            if whole is not None and sp.issparse(array):
                whole = sp.coo_array((whole, array.coords), shape=array.shape)
            found.append(whole)
        return found


@gives_memory_back
def differentiate(form: Form, request: Request, options: Options) -> tuple[list[Any], np.ndarray]:
    """Returns the gradient for each wanted array of the form, and which problems are flagged."""
    # The gradient between a block's independent parts is 0, unless S or Z has a weight there.
    splits = request.weights.S is None and request.weights.Z is None
    route = Route(arrows_as_cones=False, splits_blocks=splits, cliques=False)

    def run(form: Form, request: Request, options: Options) -> tuple[list[Any], np.ndarray]:
        found = _Gradients(form, request)
        if request.is_optimal.any():
            run_chunks(form, route, options, found.of_chunk, Ledger(lambda _: None))
        return found.arrays(), found.flags

    return CpuFallback(form, request, options).run(run)
