"""The two CuPy backends: our kernels, with a team of threads to a problem, and the libraries."""

import math
import sys
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpusdp._backend.compiler.backend import LaneBackend
from gpusdp._backend.compiler.program import Program
from gpusdp._backend.compiler.self_test import kernel_disagreement
from gpusdp._backend.compiler.teams.team import Team
from gpusdp._backend.failure import StillCompiling
from gpusdp._backend.interface import Backend
from gpusdp._backend.kernels.sources import LARGEST_TEAM, cuda_source
from gpusdp._backend.precision import DOUBLE, PRECISIONS, Precision
from gpusdp._backend.threads.forks import ModuleLock
from gpusdp._backend.trees import Array, Tree, flatten, map_arrays

from .card import Card
from .compiling import compiled_kernel, warn_of_kernels
from .device import DeviceBackend
from .library_calls import LibraryCalls
from .specialised import SpecialisedKernels

# The self-test takes teams that share a warp and are short of shared memory, and the largest team.
TESTED_TEAMS = Team(4, 512), Team(LARGEST_TEAM, 32768)
# On the libraries' path, a stack goes to our kernels if it has enough blocks to repay compiling
# them, and a block fits in shared memory beside its factor.
LEAST_STACK, STACKED_ORDER = 8, 64
_interpreters: dict[tuple[Any, int, Precision], Any] = {}  # None for one that failed its self-test
_self_test_lock = ModuleLock()


class LaunchLimits(NamedTuple):
    """The limits on kernel launches in one precision."""

    burst: int = LaneBackend.burst
    max_problems: int = sys.maxsize  # the most problems in one launch
    cpu_up_to: int = 0  # a call on at most this many problems is faster on the CPU
    specialised_from: int = sys.maxsize  # a call on this many problems gets a kernel of its own


class Schedule(NamedTuple):
    """What the planner has decided for a device."""

    team: Team = TESTED_TEAMS[1]
    double: LaunchLimits = LaunchLimits()
    extended: LaunchLimits = LaunchLimits()
    cpu: Backend | None = None  # runs the calls that `cpu_up_to` covers; None keeps them here
    has_kernels: bool = False  # whether the libraries' backend may hand work to our kernels
    waits_for_specialised: bool = True  # if not, the interpreter runs while those kernels compile


class OnDevice(DeviceBackend):
    """The base of the CuPy backends. Their `device` is a device number."""

    precisions = PRECISIONS

    def __init__(
        self, cupy: Any, name: str, device: int, schedule: Schedule, precision: Precision = DOUBLE
    ) -> None:
        super().__init__(cupy, f"cupy {name}, on device {device}", device)
        self.schedule, self.precision = schedule, precision
        self.limits = schedule.double if precision == DOUBLE else schedule.extended

    @property
    def card(self) -> Card:
        return self.cached("card", lambda: Card.of(self.xp, self.device))

    def call(self, function: Callable[..., Tree], *arguments: Any) -> Tree:
        """Sends small calls to the CPU: a GPU takes as long for a few problems as for hundreds."""
        cpu, arrays = self.schedule.cpu, list[Array]()
        flatten(arguments, arrays)
        size = max(array.shape[0] for array in arrays)
        if cpu is None or size > self.limits.cpu_up_to:
            return super().call(function, *arguments)
        cpu = cpu.with_precision(self.precision, size) or cpu
        return map_arrays(self.upload, cpu.call(function, *map_arrays(self.download, arguments)))

    def with_precision(self, precision: Precision, size: int) -> Backend | None:
        """Uses our kernels for problems of any size, since the libraries have no double-double."""
        if precision == self.precision:
            return self
        cupy, device, schedule = self.xp, self.device, self.schedule
        if schedule.cpu is None or size > schedule.extended.cpu_up_to:
            if not schedule.extended.burst:
                return None
            try:
                return self.cached(precision, lambda: cuda_teams(cupy, device, schedule, precision))
            except StillCompiling:
                if size == sys.maxsize:  # a whole batch asks, before it has done any work
                    raise
                # To abandon the chunk now would lose the answers that it has in double.
                if schedule.cpu is None:
                    return None
        schedule = schedule._replace(extended=LaunchLimits(cpu_up_to=sys.maxsize))
        return CudaTeams(cupy, device, None, schedule, precision)  # every call goes to the CPU


class CudaTeams(OnDevice, LaneBackend):
    """The backend that gives each problem a team of threads, within the `LaunchLimits`."""

    team: Team

    def __init__(
        self,
        cupy: Any,
        device: int,
        interpreter: Any,
        schedule: Schedule,
        precision: Precision = DOUBLE,
    ) -> None:
        super().__init__(cupy, "with CUDA kernels", device, schedule, precision)
        self.interpreter, self.burst, self.team = interpreter, self.limits.burst, schedule.team
        load, waits = partial(_loaded, cupy, self.card), schedule.waits_for_specialised
        self._specialised = SpecialisedKernels(load, device, self.team, waits)

    def launch(self, key: Hashable, program: Program, count: int, arrays: list[Array]) -> None:
        code, tables, constants = self.cached(key, lambda: [*map(self.upload, program[:3])])
        team, cell_bytes, kernel = self.team, self.precision.size, self.interpreter
        if count >= self.limits.specialised_from:
            kernel = self._specialised.kernel_for(key, program) or kernel
        most = min(count, self.limits.max_problems)
        resident = self.card.resident_blocks(team)
        blocks = min(math.ceil(most / team.per_block), resident)
        in_memory = program.cells - program.shared_cells
        doubles = blocks * team.per_block * in_memory * cell_bytes // 8
        # CuPy checks neither the number nor the types of a kernel's arguments.
        layout = len(program.constants), program.first_constant, team.shift, program.shared_cells
        fixed = code, tables, constants, *map(np.int32, layout)
        fixed += self.xp.empty(max(1, doubles), dtype=np.float64), np.int64(in_memory)
        steps = [0 if a.shape[0] == 1 else a.nbytes // 8 // count for a in arrays]
        for first in range(0, count, most):
            places = [(a.data.ptr + 8 * first * s, s) for a, s in zip(arrays, steps, strict=True)]
            kernel(
                (blocks,),
                (team.block_threads,),
                (
                    *fixed,
                    self.upload(np.array(places, np.int64)),
                    np.int64(min(most, count - first)),
                ),
                shared_mem=team.per_block * program.shared_cells * cell_bytes,
            )

    def self_tested(self) -> Backend:
        """Only the interpreter has passed the self-test, so this backend runs nothing else."""
        if self.limits.specialised_from == sys.maxsize:
            return self
        schedule = self.schedule._replace(double=self.limits._replace(specialised_from=sys.maxsize))
        return self.cached(
            "self-tested", lambda: CudaTeams(self.xp, self.device, self.interpreter, schedule)
        )


class CudaLibraries(OnDevice, LibraryCalls):
    """The backend for large problems, which calls the libraries operation by operation."""

    def __init__(self, cupy: Any, device: int, schedule: Schedule) -> None:
        has_kernels = schedule.has_kernels
        name = "with cuBLAS, cuSOLVER and CUDA kernels" if has_kernels else "(portable, no kernels)"
        super().__init__(cupy, name, device, schedule)

    def with_precision(self, precision: Precision, size: int) -> Backend | None:
        is_possible = precision == self.precision or self.schedule.has_kernels
        return super().with_precision(precision, size) if is_possible else None

    def kernels_for(self, count: int, order: int) -> Backend | None:
        if not self.schedule.has_kernels:
            return None
        team = self.card.team_for_blocks(count, order)
        with suppress(StillCompiling):  # the libraries do the work meanwhile
            return self.cached(team, lambda: cuda_teams(self.xp, self.device, Schedule(team)))
        return None

    def suits_kernels(self, count: int, order: int) -> bool:
        return self.schedule.has_kernels and count >= LEAST_STACK and 1 < order <= STACKED_ORDER


def cuda_teams(
    cupy: Any, device: int, schedule: Schedule | None = None, precision: Precision = DOUBLE
) -> CudaTeams | None:
    """Returns a backend on the kernels, or None if they failed their one test on this device."""
    with cupy.cuda.Device(device):
        if (key := (cupy, device, precision)) not in _interpreters:
            _load_interpreter(*key)
    if _interpreters[key] is None:
        return None
    return CudaTeams(cupy, device, _interpreters[key], schedule or Schedule(), precision)


def _loaded(cupy: Any, card: Card, source: str) -> Any:
    kernel = compiled_kernel(cupy, source)
    # Without this, a launch may have only 48 kB of shared memory.
    kernel.max_dynamic_shared_size_bytes = card.block_shared_bytes
    return kernel


def _self_test_fault(cupy: Any, device: int, precision: Precision, kernel: Any) -> str | None:
    reference = CudaLibraries(cupy, device, Schedule())
    tested = (CudaTeams(cupy, device, kernel, Schedule(team), precision) for team in TESTED_TEAMS)
    return next(filter(None, (kernel_disagreement(each, reference) for each in tested)), None)


def _load_interpreter(cupy: Any, device: int, precision: Precision) -> None:
    """Compiles and tests the interpreter, and warns if that fails."""
    key = cupy, device, precision
    try:
        kernel = _loaded(cupy, Card.of(cupy, device), cuda_source(precision))
        with _self_test_lock:  # not held while compiling, which would stall other threads
            if key in _interpreters:
                return
            fault = _self_test_fault(*key, kernel)
            _interpreters[key] = None if fault else kernel
    except MemoryError:
        raise
    except Exception as error:  # CuPy's compile and launch errors have no narrower base class
        _interpreters[key], fault = None, f"they did not compile or launch: {error}"
    if fault:
        which = "" if precision == DOUBLE else f"{precision.name} "
        instead = "Solves stay in double" if which else "Solves go on without them"
        warn_of_kernels(f"gpusdp's {which}CUDA kernels are", device, fault, instead)
