"""Runs some work on each chunk of a batch that is planned for a GPU.

If a chunk needs a kernel that is still compiling, the loop abandons it and runs another way or a
round on the CPU. Compilation and transfers have their own threads.
"""

from contextlib import suppress
from threading import Event
from time import perf_counter

import numpy as np

from gpusdp._attempts.runner import AttemptRunner
from gpusdp._backend.cupy.compiling import seconds_waited, times_given_up, waiting_unless
from gpusdp._backend.failure import GpuFailure, StillCompiling, guarded
from gpusdp._backend.threads.blas_threads import blas_threads
from gpusdp._options.checked import Options
from gpusdp._plan.prepared import PreparedBatch, PreparedForGpu
from gpusdp._plan.tuning import Tuning
from gpusdp._problem.form import Form

from .cpu_loop import CpuLoop
from .ledger import Ledger, Work
from .reporting import announce
from .transfers import Delivery, Transfers


class GpuLoop:
    """Works through a batch in order, so that the CPU can take over after a `GpuFailure`."""

    def __init__(
        self, prepared: PreparedForGpu, form: Form, options: Options, work: Work, ledger: Ledger
    ) -> None:
        self.prepared, self.form, self.options = prepared, form, options
        self.work, self.ledger, self._is_optional = work, ledger, options.backend == "auto"
        self._tuning = Tuning(prepared.choice.layout.ways, prepared.choice.cost, form.size, options)
        self._transfers = Transfers(form)
        self._downloading: tuple[int, Delivery] | None = None  # a chunk's size, and its completion
        self._compiling: dict[str, Event] = {}  # the compilation that each way last waited for
        self._largest = form.size  # the most problems that memory has room for
        self._stand_in: CpuLoop | None = None
        self._announced: set[PreparedBatch] = set()

    def run(self) -> None:
        ledger, size = self.ledger, self.form.size
        try:
            while ledger.finished < size and not ledger.gives_up():
                self._take_turn()
            self._finish_download()
        except GpuFailure:
            with suppress(GpuFailure):  # if the last chunk has arrived, it need not be solved again
                self._finish_download()
            raise
        finally:
            self._transfers.close()
        if ledger.finished < size:
            ledger.skipped.append(slice(ledger.finished, size))

    def _take_turn(self) -> None:
        """Tries a chunk in the first way that is not waiting for a kernel."""
        for way in (self._tuning.next_way(), self._tuning.usual):
            if way not in self._compiling or self._compiling[way].is_set():
                self._try_chunk(way)
                return
        if self.prepared.choice.stand_in is None:  # nothing else can run, so the GPU waits
            self._compiling.clear()
        else:
            self._run_round_on_cpu()

    def _run_round_on_cpu(self) -> None:
        self._finish_download()
        if self._stand_in is None:
            if self.options.verbose:
                print("gpusdp gives chunks to the CPU while CUDA kernels compile")
            self._stand_in = self._cpu_loop(self.prepared.on_cpu(self.form, self.options))
        self._stand_in.run_round()

    def _cpu_loop(self, prepared: PreparedBatch) -> CpuLoop:
        self._announce(prepared)
        return CpuLoop(prepared, self.form, self.options, self.work, self.ledger)

    def _announce(self, prepared: PreparedBatch) -> None:
        if prepared not in self._announced:
            self._announced.add(prepared)
            announce(prepared, self.options)

    def _try_chunk(self, way: str) -> None:
        has_other_work = way != self._tuning.usual or self.prepared.choice.stand_in is not None
        first = self.ledger.finished + (self._downloading[0] if self._downloading else 0)
        try:
            with waiting_unless(lambda: has_other_work or self.ledger.gives_up()):
                prepared = self.prepared.on_gpu(way, self.form, self.options)
                solved = self._solve(way, prepared, first) if prepared.backend.is_on_gpu else None
        except StillCompiling as compiling:
            self._compiling[way] = compiling.ended
            return
        self._finish_download()
        if not prepared.backend.is_on_gpu:  # without its kernels, the GPU has lost to the CPU
            self._cpu_loop(prepared).run()
        elif solved and self.ledger.finished == first:
            self._deliver(prepared, *solved)

    def _solve(self, way: str, prepared: PreparedBatch, first: int) -> tuple[int, Delivery] | None:
        """Returns a chunk's size and its delivery, or None if it did not fit in memory."""
        self._announce(prepared)
        backend, runner = prepared.backend, AttemptRunner(prepared, self.options)
        wanted = min(self._largest, self._tuning.chunk_size(way, prepared.plan.chunk_size))
        some = slice(first, min(self.form.size, first + wanted))
        count, given_up = some.stop - first, times_given_up()
        with guarded(self._is_optional), backend.activated(), blas_threads(1):
            try:
                with np.errstate(all="ignore"), self._transfers.uploaded(backend, some) as chunk:
                    started = perf_counter() - seconds_waited()
                    delivery = self.work(runner, chunk, some)
            except MemoryError as error:
                self._halve(count, error)
                return None
        # A short last chunk would mislead, as would one that lacked a kernel or ran out of time.
        is_typical = 2 * count > wanted and times_given_up() == given_up
        if is_typical and not self.options.is_out_of_time():
            self._tuning.record(way, (perf_counter() - seconds_waited() - started) / count)
        return count, delivery

    def _halve(self, count: int, error: MemoryError) -> None:
        if count == 1:
            raise error
        self._largest = (count + 1) // 2  # finished chunks are kept
        self.prepared.limit_chunks(self._largest)

    def _deliver(self, prepared: PreparedBatch, count: int, delivery: Delivery) -> None:
        some = slice(self.ledger.finished, self.ledger.finished + count)
        with guarded(self._is_optional):
            self._downloading = count, self._transfers.started(prepared.backend, some, delivery)
        if not self._transfers.overlaps(some):
            self._finish_download()

    def _finish_download(self) -> None:
        """Waits for the last chunk's results. The chunk counts as finished only if they arrive."""
        if self._downloading is None:
            return
        (count, complete), self._downloading = self._downloading, None
        with guarded(self._is_optional):
            try:
                complete()
            except MemoryError as error:
                self._halve(count, error)
                return
        self.ledger.finished += count
        self.ledger.report(count)
