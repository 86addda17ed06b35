import math
import threading

import pytest

from gpusdp import LMIProblem
from gpusdp._backend.cupy import compiling
from gpusdp._backend.cupy.device import DeviceBackend
from gpusdp._plan import plan
from gpusdp._run import transfers
from tests.backend.cupy import raw_module

PATIENCE = 60  # seconds, after which a test that would hang fails


def with_shared_cost(problem):
    """Only the constants differ, so every member is as bounded as the first."""
    return LMIProblem(problem.c[0], problem.A0, [A[0] for A in problem.A])


class SlowCompiler:
    """Compiles the sources that start with `HELD` only when the test allows it."""

    HELD = "// held"

    def __init__(self):
        self.may_finish, self.sources = threading.Event(), []

    def finish(self):
        self.may_finish.set()
        assert all(each.ended.wait(PATIENCE) for each in compiling._unfinished())

    def need(self, cupy, name=""):
        """Asks for a held kernel, as a backend does."""
        return compiling.compiled_kernel(cupy, self.HELD + name)


@pytest.fixture
def compiler(cupy_double, monkeypatch):
    """A held compilation counts as slow at once, and no notice has been printed yet."""
    slow, get_function = SlowCompiler(), raw_module.RawModule.get_function

    def held(module, name):
        if not module._code.startswith(slow.HELD):
            return get_function(module, name)
        slow.sources.append(module._code)
        assert slow.may_finish.wait(PATIENCE)
        return "kernel"

    monkeypatch.setattr(raw_module.RawModule, "get_function", held)
    monkeypatch.setattr(compiling, "CACHE_HIT_SECONDS", 0.0)
    monkeypatch.setattr(compiling, "SILENT_SECONDS", 0.0)
    monkeypatch.setattr(compiling, "POLL_SECONDS", 0.002)
    monkeypatch.setattr(compiling, "_last_notice", -math.inf)
    yield slow
    slow.finish()


@pytest.fixture
def compiles_in_a_chunk(compiler, monkeypatch):
    """Every call on the GPU needs a held kernel."""
    call = DeviceBackend.call

    def call_with_kernel(backend, *arguments):
        compiler.need(backend.xp)
        return call(backend, *arguments)

    monkeypatch.setattr(DeviceBackend, "call", call_with_kernel)


@pytest.fixture
def cpu_stands_in(slow_cpu, monkeypatch):
    """The GPU is chosen, and yet the CPU's rounds count as short. `chunk_size` sets their size."""
    monkeypatch.setattr(plan, "ROUND_SECONDS", 1e30)
    monkeypatch.setattr(plan, "LONGEST_ROUND_SECONDS", math.inf)


@pytest.fixture
def small_buffers(monkeypatch):
    """Small chunks are copied as large ones are: in several turns, and during other chunks."""
    monkeypatch.setattr("gpusdp._backend.cupy.staging.BUFFER_BYTES", 1024)
    monkeypatch.setattr("gpusdp._backend.cupy.staging.DIRECT_BYTES", 512)
    monkeypatch.setattr(transfers, "OVERLAPPED_NUMBERS", 1)
