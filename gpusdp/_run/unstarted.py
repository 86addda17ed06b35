"""Results for problems whose turn comes after the time limit. Each gets the origin as its point."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from gpusdp._backend.arrays import to_host
from gpusdp._backend.kernels import best_build
from gpusdp._backend.numpy.backend import CpuKernels
from gpusdp._backend.placement import backend_for
from gpusdp._backend.sparse.coordinates import coo
from gpusdp._backend.threads.blas_threads import blas_threads
from gpusdp._backend.trees import Array, map_arrays
from gpusdp._certify.verdict import Certifier
from gpusdp._faces.search.batch import slabs
from gpusdp._options.checked import Options
from gpusdp._problem.answer import Answer
from gpusdp._problem.form import Block, Form
from gpusdp._problem.result import Result, map_result
from gpusdp._problem.status import Status

from .collect import Collector, result_of

BACKEND = "nothing (out of time)"
# The kernels repay tracing from this many problems, if no block is above this order.
LANES_FROM, LANE_ORDER = 200, 32
DENSE_ZEROS = 10_000  # up to this many zeros cost less than setting up a sparse pattern


def skips_the_rest(options: Options) -> bool:
    """Whether no further problem starts. A history needs the first iterate of every problem."""
    return options.is_out_of_time() and not options.history


def unstarted(form: Form, options: Options) -> Result:
    """Returns a result on the host, with the errors that the origin has on this data."""
    form, collector = _without_coefficients(form), Collector(form.size)
    build = best_build() if options.kernels and form.size >= LANES_FROM else None
    is_small = all(block.is_vector or block.order <= LANE_ORDER for block in form.blocks)
    backend = CpuKernels(build) if build and is_small else backend_for()
    certifier = Certifier(form, backend, float(options.tol))
    origin = Answer(
        np.array([Status.TIME_LIMIT]),
        None,
        np.zeros((1, form.n)),
        [np.zeros((1, *b.shape), b.dtype) for b in form.blocks],
        None if form.f is None else np.zeros((1, form.f.shape[-1])),
    )
    for slab in slabs(form):
        some = form.members(slab)
        with np.errstate(all="ignore"), blas_threads(1):
            report = certifier.report(some, origin, options.matrices)
        report = map_arrays(partial(backend.spread, size=some.size), report)
        status, iterations = np.full(some.size, Status.TIME_LIMIT), np.zeros(some.size, np.int64)
        collector.add(slab.start, result_of(some, status, report, iterations, BACKEND))
    return collector.result()


def unmade(shapes: Form, size: int, options: Options) -> Result:
    """Returns a result for `size` of a recipe's problems that were never made. Errors are NaN."""
    zeros = [
        np.zeros(array.shape[-ndim:], to_host(array).dtype) if array.ndim > ndim else array
        for array, ndim in shapes.arrays()
    ]
    one = unstarted(shapes.with_arrays(zeros, 1), options)
    one = replace(one, errors=np.full_like(one.errors, np.nan))
    return map_result(lambda array: np.repeat(array, size, axis=0), one)


def _without_coefficients(form: Form) -> Form:
    """Zeroes the coefficients, which are most of the data and play no part at the origin."""

    def zeros(shape: tuple[int, ...], dtype: type) -> Array:
        if math.prod(shape) <= DENSE_ZEROS:
            return np.zeros(shape, dtype)
        return coo(np.zeros(0, dtype), [np.zeros(0, np.int64)] * len(shape), shape)

    blocks = tuple(
        Block.of(to_host(b.constant), zeros((form.n, *b.shape), b.dtype), b.cone, b.exact)
        for b in form.blocks
    )
    form = form._replace(c=to_host(form.c), blocks=blocks, like=None)
    if form.E is None:
        return form
    return form._replace(E=zeros(tuple(form.E.shape[-2:]), float), f=to_host(form.f))
