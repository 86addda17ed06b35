"""Moves a batch's chunks to a GPU and their results back, while it solves the chunk in between."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

from gpusdp._backend.arrays import kind_of
from gpusdp._backend.interface import Backend
from gpusdp._problem.form import Form

from .collect import is_host_data

# A chunk with fewer numbers is downloaded in about the time that handing it to a thread takes.
OVERLAPPED_NUMBERS = 100_000

Delivery = Callable[[], None]  # stores a chunk's results with those of its batch


def chunk_of(form: Form, some: slice) -> Form:
    return form if some.stop - some.start == form.size else form.members(some)


class Transfers:
    """Uploads the next chunk and downloads the previous one while the GPU solves the current one.

    The copies run on a side stream, which waits for no other, and whose memory is reused as soon as
    it is freed. So a chunk is held, and its results are not read, until the GPU has finished it.
    """

    def __init__(self, form: Form) -> None:
        self.form, self._is_host_data = form, is_host_data(form)
        self._thread = ThreadPoolExecutor(1, "gpusdp transfers")
        self._ahead: tuple[slice, Future[Form]] | None = None

    def close(self) -> None:
        self._ahead = None
        self._thread.shutdown(cancel_futures=True)

    @contextmanager
    def uploaded(self, backend: Backend, some: slice) -> Iterator[Form]:
        """Gives a chunk whose batched arrays are on the GPU, for the solve and the final check."""
        chunk = self._fetched(backend, some)
        following = slice(some.stop, min(self.form.size, 2 * some.stop - some.start))
        if following.start < following.stop and self._is_host_data:
            self._ahead = following, self._thread.submit(self._moved_meanwhile, backend, following)
        try:
            yield chunk
        finally:
            backend.synchronize()

    def _fetched(self, backend: Backend, some: slice) -> Form:
        ahead, self._ahead = self._ahead, None
        if ahead and ahead[0] == some:
            return ahead[1].result()
        del ahead  # its memory may be needed
        return self._moved(backend, some)

    def _moved_meanwhile(self, backend: Backend, some: slice) -> Form:
        with backend.activated(), backend.side_stream():
            return self._moved(backend, some)

    def _moved(self, backend: Backend, some: slice) -> Form:
        chunk = chunk_of(self.form, some)
        arrays = [
            backend.asarray(array, kind_of(array) == "c") if array.ndim > ndim else array
            for array, ndim in chunk.arrays()
        ]
        return chunk.with_arrays(arrays, chunk.batch)

    def overlaps(self, some: slice) -> bool:
        """Whether this chunk's results are downloaded during the next chunk."""
        numbers = (some.stop - some.start) * (self.form.batched_numbers + self.form.block_entries)
        return self._is_host_data and some.stop < self.form.size and numbers >= OVERLAPPED_NUMBERS

    def started(self, backend: Backend, some: slice, delivery: Delivery) -> Delivery:
        """Starts a delivery if it `overlaps`. Returns the call that completes it, or raises."""
        if self.overlaps(some):
            return self._thread.submit(_deliver_meanwhile, backend, delivery).result
        return partial(_deliver, backend, delivery)


def _deliver(backend: Backend, delivery: Delivery) -> None:
    with backend.activated():
        delivery()


def _deliver_meanwhile(backend: Backend, delivery: Delivery) -> None:
    with backend.activated(), backend.side_stream():
        delivery()
