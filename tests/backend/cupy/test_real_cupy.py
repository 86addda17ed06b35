"""What the real CuPy and NVRTC can confirm on a machine without a GPU."""

import inspect
import re
import types

import pytest

from benchmarks.cuda_resources import ARCHITECTURES, resources_of
from gpusdp._backend.compiler.compiler import compile_call
from gpusdp._backend.compiler.self_test import all_operations, examples
from gpusdp._backend.compiler.teams.specialise import specialise
from gpusdp._backend.compiler.teams.team import REGISTER_FILE, Team
from gpusdp._backend.cupy.card import Card
from gpusdp._backend.kernels.sources import LARGEST_TEAM, cuda_source
from gpusdp._backend.precision import DOUBLE, PRECISIONS

from . import double, pools, raw_module

ATTRIBUTE = r'told(?:\[|\.get\()"(\w+)"'


@pytest.fixture
def cupy(real_cupy):
    return real_cupy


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
        "RawKernel.max_dynamic_shared_size_bytes",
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
        (raw_module.RawKernel, cupy.RawKernel),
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
@pytest.mark.parametrize("precision", PRECISIONS, ids=lambda precision: precision.name)
def test_nvrtc_compiles_the_interpreter(cupy, precision, architecture):
    used = resources_of(cuda_source(precision), architecture)
    assert used.stack_bytes <= 1024  # a thread's default limit
    assert used.registers * LARGEST_TEAM <= REGISTER_FILE


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_nvrtc_compiles_specialised_kernels(cupy, architecture):
    team, names = Team(64, 16384, 8), set()
    for is_complex, order in (False, 7), (True, 3):
        program = compile_call(all_operations, examples(is_complex, order), DOUBLE, team)[0]
        used = resources_of(specialise(program, team).source, architecture)
        assert used.stack_bytes <= 1024
        assert used.registers * team.block_threads * team.resident_blocks <= REGISTER_FILE
        names |= {definition.name for _, definition, _ in program.instructions()}
    assert {"Products", "Gram", "Negativities", "Eigenvectors", "SchurRows", "Solve"} <= names
