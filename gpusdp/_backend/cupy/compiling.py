"""Compiles CUDA source with NVRTC, in a thread of its own. CuPy caches the result on disk.

NVRTC cannot be interrupted. The thread that needs the kernel only waits for it, so that thread can
take Ctrl-C, say what is happening, or turn to other work.
"""

import atexit
import math
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from gpusdp._backend.failure import StillCompiling
from gpusdp._backend.threads.blas_gate import in_blas
from gpusdp._backend.threads.forks import ModuleLock, at_fork

COMPILE_OPTIONS = ("--std=c++17",)
CACHE_HIT_SECONDS = 1.0  # a kernel from CuPy's cache should load well within this time
SILENT_SECONDS = 1.5  # a longer wait is explained
NOTICE_GAP_SECONDS = 60.0  # between lines, so that one covers all the kernels of a first solve
KERNELS_KEPT = 32  # a loaded kernel holds device memory, and CuPy can reload an older one from disk
POLL_SECONDS = 0.05  # on Windows, Ctrl-C does not end a wait


class _Compilation:
    def __init__(self, cupy: Any, device: int, source: str) -> None:
        self.kernel: Any = None
        self.error: BaseException | None = None
        self.started, self.ended = time.monotonic(), threading.Event()
        arguments = cupy, device, source
        try:
            threading.Thread(None, self._run, "gpusdp compile", arguments, daemon=True).start()
        except RuntimeError:  # the process cannot start another thread
            self._run(*arguments)

    def _run(self, cupy: Any, device: int, source: str) -> None:
        try:
            with cupy.cuda.Device(device):
                module = cupy.RawModule(code=source, options=COMPILE_OPTIONS)
                self.kernel = module.get_function("run_program")
        except BaseException as error:  # raised again in the thread that wants the kernel
            self.error = error
        finally:
            self.ended.set()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started


class _Thread(threading.local):
    gives_up: Callable[[], bool] | None = None
    seconds_waited = 0.0
    times_given_up = 0


_compilations: dict[tuple[Any, int, str], _Compilation] = {}
_lock, _thread, _last_notice = ModuleLock(), _Thread(), -math.inf


def compiled_kernel(cupy: Any, source: str) -> Any:
    """Returns the source's kernel `run_program`, for the current device.

    Inside `waiting_unless` it may raise `StillCompiling`, so a caller must be safe to interrupt.
    """
    key = cupy, cupy.cuda.Device().id, source
    with _lock:
        _compilations[key] = compilation = _compilations.pop(key, None) or _Compilation(*key)
        for older in [*_compilations][:-KERNELS_KEPT]:
            if _compilations[older].ended.is_set():
                del _compilations[older]
    if not compilation.ended.is_set():
        _wait_for(compilation)
    if compilation.error is not None:
        with _lock:
            _compilations.pop(key, None)  # the cause may pass, as a lack of memory does
        raise compilation.error
    return compilation.kernel


def _wait_for(compilation: _Compilation) -> None:
    started = time.perf_counter()
    try:
        with in_blas(False):
            while not compilation.ended.is_set():
                seconds = compilation.seconds
                if seconds >= CACHE_HIT_SECONDS and _thread.gives_up and _thread.gives_up():
                    _thread.times_given_up += 1
                    raise StillCompiling(compilation.ended)
                if seconds >= SILENT_SECONDS:
                    _explain_wait()
                compilation.ended.wait(POLL_SECONDS)
    finally:
        _thread.seconds_waited += time.perf_counter() - started


def _explain_wait() -> None:
    global _last_notice
    with _lock:
        if time.monotonic() - _last_notice < NOTICE_GAP_SECONDS:
            return
        _last_notice = time.monotonic()
    _say("compiling CUDA kernels, which can take a minute; later runs find them in CuPy's cache")


def _say(message: str) -> None:
    if sys.stderr is not None:
        with suppress(OSError, ValueError):  # it is closed
            print(f"gpusdp: {message}", file=sys.stderr, flush=True)


@contextmanager
def waiting_unless(gives_up: Callable[[], bool]) -> Iterator[None]:
    """Makes this thread stop waiting for the compiler once `gives_up()` is true."""
    outer, _thread.gives_up = _thread.gives_up, gives_up
    try:
        yield
    finally:
        _thread.gives_up = outer


def seconds_waited() -> float:
    """Returns how long this thread has waited for the compiler so far."""
    return _thread.seconds_waited


def times_given_up() -> int:
    """Returns how often this thread has gone on without a kernel that it wanted."""
    return _thread.times_given_up


def warn_of_kernels(subject: str, device: int, fault: str, instead: str) -> None:
    warnings.warn(
        f"{subject} off on device {device}, because {fault}. {instead}. "
        "Please report this with the output of `gpusdp info --check`.",
        RuntimeWarning,
        stacklevel=3,
    )


def _unfinished() -> list[_Compilation]:
    return [each for each in [*_compilations.values()] if not each.ended.is_set()]


def exit_if_compiling(code: int) -> None:
    """Ends the process at once if NVRTC is running, which an ordinary exit would wait for."""
    if _unfinished():
        for stream in filter(None, (sys.stdout, sys.stderr)):
            with suppress(OSError, ValueError):
                stream.flush()
        os._exit(code)


@atexit.register
def _finish_before_exit() -> None:
    """Waits for NVRTC, which can crash if the process runs its destructors in mid-compile."""
    is_interrupted = isinstance(getattr(sys, "last_exc", None), KeyboardInterrupt)
    if is_interrupted and not hasattr(sys, "ps1"):  # Python ends by a signal, and runs none
        return
    try:
        if not all(each.ended.wait(SILENT_SECONDS) for each in _unfinished()):
            _say("finishing a CUDA kernel for CuPy's cache before exiting; Ctrl-C skips this")
        while _unfinished():
            time.sleep(POLL_SECONDS)
    except KeyboardInterrupt:
        exit_if_compiling(128 + signal.SIGINT)


at_fork(after_in_child=_compilations.clear)  # the child has none of the compiling threads
