"""The kernels that are compiled for one program each, and which programs of a batch get one."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from typing import Any

from gpusdp._backend.compiler.program import Program
from gpusdp._backend.compiler.teams.specialise import Specialised, specialise
from gpusdp._backend.compiler.teams.team import Team
from gpusdp._backend.failure import StillCompiling
from gpusdp._backend.threads.forks import ModuleLock

from .compiling import KERNELS_KEPT, waiting_unless, warn_of_kernels

# The estimated time that one batch may spend on compiling. The main loops have an allowance of
# their own, since they gain the most and come last. Cached kernels count too, so that the state of
# a cache does not change which programs get one.
LOOP_SECONDS, OTHER_SECONDS = 24.0, 4.0

# The latest programs' sources. None marks one that did not compile.
_sources: OrderedDict[Hashable, Specialised | None] = OrderedDict()
_lock = ModuleLock()


def _source_of(key: Hashable, program: Program, team: Team) -> Specialised | None:
    with _lock:
        _sources[key] = found = _sources.pop(key) if key in _sources else specialise(program, team)
        while len(_sources) > KERNELS_KEPT:
            _sources.popitem(last=False)
        return found


class SpecialisedKernels:
    """One batch's kernels. If it `waits`, it does not answer until a kernel is compiled."""

    def __init__(self, load: Callable[[str], Any], device: int, team: Team, waits: bool) -> None:
        self._load, self._device, self._team, self._waits = load, device, team, waits
        self._granted: set[Hashable] = set()
        self._seconds_left = {True: LOOP_SECONDS, False: OTHER_SECONDS}  # by whether it iterates

    def kernel_for(self, key: Hashable, program: Program) -> Any:
        """Returns the program's own kernel, or None if the interpreter should run it this time."""
        found = _source_of(key, program, self._team)
        if found is None or not self._grants(key, found):
            return None
        try:
            with nullcontext() if self._waits else waiting_unless(lambda: True):
                return self._load(found.source)
        except StillCompiling:
            if self._waits:
                raise
        except MemoryError:
            raise
        except Exception as error:  # CuPy's compile errors have no narrower base class
            with _lock:
                _sources[key] = None
            fault, instead = f"it did not compile: {error}", "The general kernel runs instead"
            warn_of_kernels("a specialised CUDA kernel is", self._device, fault, instead)
        return None

    def _grants(self, key: Hashable, wanted: Specialised) -> bool:
        if key not in self._granted and wanted.seconds <= self._seconds_left[wanted.iterates]:
            self._seconds_left[wanted.iterates] -= wanted.seconds
            self._granted.add(key)
        return key in self._granted
