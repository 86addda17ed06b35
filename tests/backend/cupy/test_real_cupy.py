"""What the real CuPy and NVRTC can confirm on a machine without a GPU."""

import inspect
import os
import re
import types

import pytest

from benchmarks.cuda_resources import ARCHITECTURES, compile_for, resources
from gpusdp._backend.precision import DOUBLE_DOUBLE
from gpusdp._backend.cupy.card import Card

from . import double, pools, raw_module

ATTRIBUTE = r'told(?:\[|\.get\()"(\w+)"'


@pytest.fixture
def cupy():
    if os.environ.get("GPUSDP_REQUIRE_CUDA_CHECKS"):
        return __import__("cupy")
    return pytest.importorskip("cupy", reason='needs pip install ".[cuda-checks]"')


def offered(holder, prefix=""):
    """The dotted name of everything public in the double."""
    for name, value in vars(holder).items():
        if not name.startswith("_"):
            yield prefix + name
            if isinstance(value, types.SimpleNamespace) or value in (double.ndarray, double.Device):
                yield from offered(value, f"{prefix}{name}.")


def find(cupy, dotted):
    for name in dotted.split("."):
        cupy = getattr(cupy, name)
    return cupy


def test_every_name_of_the_double_exists(cupy):
    names = list(offered(double.make_module()))
    assert {
        "linalg.eigh",
        "cuda.runtime.memGetInfo",
        "ndarray.mT",
        "cuda.Device.synchronize",
    } <= set(names)
    for name in [
        *names,
        "cuda.Device.id",
        "ndarray.device",
        "cuda.MemoryPointer.ptr",
        "cuda.memory.OutOfMemoryError",
        "cuda.runtime.CUDARuntimeError",
        *(
            f"cuda.runtime.cudaDevAttr{name}"
            for name in re.findall(ATTRIBUTE, inspect.getsource(Card))
        ),
    ]:
        find(cupy, name)
    for fake, real in (
        (double.ndarray, cupy.ndarray),
        (pools.MemoryPool, cupy.cuda.MemoryPool),
        (raw_module.RawModule, cupy.RawModule),
        (double.Device, cupy.cuda.Device),
        (double.Stream, cupy.cuda.Stream),
        (double.Event, cupy.cuda.Event),
    ):
        assert [
            name
            for name, value in vars(fake).items()
            if callable(value)
            and not re.fullmatch(r"_[a-z][a-z_]*", name)
            and not hasattr(real, name)
        ] == []


def test_every_keyword_of_the_double_exists(cupy):
    for name, keywords in double.KEYWORDS.items():
        function = find(cupy, name)
        for keyword in keywords:
            # Cython's classes and methods have their signatures only in their docstrings.
            known = (
                function.__doc__
                if inspect.isclass(function) or inspect.ismethoddescriptor(function)
                else inspect.signature(function).parameters
            )
            assert keyword in known, f"cupy.{name} has no keyword {keyword}"


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_nvrtc_compiles_the_kernel(cupy, architecture):
    """One entry point serves every order and field."""
    cubin, report = compile_for(architecture)
    assert cubin.startswith(b"\x7fELF") and b"run_program" in cubin
    _, stack, spilled = resources(report)
    assert stack <= 1024  # a thread's default limit
    assert spilled == 0 or architecture != "sm_80"


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_nvrtc_compiles_the_double_double_kernel(cupy, architecture):
    cubin, report = compile_for(architecture, precision=DOUBLE_DOUBLE)
    assert cubin.startswith(b"\x7fELF") and b"run_program" in cubin
    assert resources(report)[1] <= 1024
