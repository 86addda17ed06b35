"""Every backend implements all of `interface.py`.

The backends inherit from the protocol, so a method that one lacks would silently return None.
"""

import inspect

import numpy as np
import pytest

from gpusdp._backend.compiler.tracing.tracer import Tracer
from gpusdp._backend.cupy.backend import CudaLibraries, CudaTeams, Schedule
from gpusdp._backend.interface import Backend, SparseFactorBackend
from gpusdp._backend.kernels import NOT_BUILT, builds
from gpusdp._backend.numpy.backend import CpuKernels
from gpusdp._backend.numpy.in_place import InPlaceNumpy
from gpusdp._backend.portable.backend import PortableBackend
from gpusdp._backend.precision import DOUBLE

MAKERS = {  # each is given the test's `getfixturevalue`
    "portable": lambda _: PortableBackend(np, "numpy", "cpu"),
    "in place": lambda _: InPlaceNumpy(),
    "CPU kernels": lambda _: CpuKernels(builds()[0]) if builds() else pytest.skip(NOT_BUILT),
    "tracer": lambda _: Tracer(DOUBLE),
    "CUDA kernels": lambda fixture: CudaTeams(fixture("cupy_double"), 0, None, Schedule()),
    "CUDA libraries": lambda fixture: CudaLibraries(fixture("cupy_double"), 0, Schedule()),
}


def assert_implements(backend, protocol):
    methods = {n: f for n, f in vars(protocol).items() if inspect.isfunction(f) and n[0] != "_"}
    assert methods
    for name, declared in methods.items():
        found = getattr(type(backend), name, declared)
        assert found is not declared, f"{type(backend).__name__} lacks {name}"
        wanted, taken = (inspect.signature(f).parameters.values() for f in (declared, found))
        assert len(taken) == len(wanted), f"{name} takes other arguments"
        for a, b in zip(wanted, taken, strict=True):
            assert a.default == b.default, f"{name} has another default for {a.name}"
            if a.kind != a.POSITIONAL_ONLY:
                assert (a.name, a.kind) == (b.name, b.kind), f"{name} does not take {a.name}"


@pytest.mark.parametrize("name", MAKERS)
def test_a_backend_has_every_method_and_attribute(name, request):
    backend = MAKERS[name](request.getfixturevalue)
    assert_implements(backend, Backend)
    assert [field for field in Backend.__annotations__ if not hasattr(backend, field)] == []


def test_the_tracer_has_the_sparse_factors_that_the_cpu_kernels_promise():
    assert CpuKernels.factors_sparsely
    assert_implements(Tracer(DOUBLE), SparseFactorBackend)
