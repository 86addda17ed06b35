"""The launches and waits of an iteration with cuBLAS and cuSOLVER, counted on the double."""

from typing import NamedTuple
from unittest import mock

import numpy as np

import gpusdp
from gpusdp._backend.cupy.library_calls import LibraryCalls
from gpusdp._methods import main_loop
from gpusdp._plan.gpu_cost import Shape

from . import double


class Counts(NamedTuple):
    launches: float
    waits: float


def on_libraries():
    """Returns a context in which the planner prefers the libraries at every order."""
    return mock.patch.object(Shape, "library_seconds", return_value=1e-12)


def counted_solve(problem, **options):
    """Returns the result, and the counts of each iteration that the libraries made."""
    state, resume, counts = double.state, main_loop._resume, []

    def counted(backend, *arguments):
        launches, waits = state.launches, state.waits
        found = resume(backend, *arguments)
        if isinstance(backend, LibraryCalls):  # the main loop adds a wait, to see who has stopped
            counts.append(Counts(state.launches - launches, state.waits - waits + 1))
        return found

    with on_libraries(), mock.patch.object(main_loop, "_resume", counted):
        return gpusdp.solve(problem, backend="cupy", **options), counts


def per_iteration(problem, **options):
    """Returns the mean counts over all iterations of a solve."""
    return Counts(*np.mean(counted_solve(problem, **options)[1], axis=0).tolist())
