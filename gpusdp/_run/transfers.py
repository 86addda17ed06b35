"""Supplies a batch's chunks to the backend. A GPU gets the next one while it solves this one."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

from gpusdp._backend.arrays import kind_of
from gpusdp._backend.interface import Backend
from gpusdp._problem.form import Form

from .collect import is_host_data

ChunkSource = Callable[[slice], Form]


def _chunk(form: Form, some: slice) -> Form:
    return form if some.stop - some.start == form.size else form.members(some)


def chunk_source(form: Form, backend: Backend) -> AbstractContextManager[ChunkSource]:
    if backend.is_on_gpu:
        return _Uploads(form, backend)
    return nullcontext(partial(_chunk, form))


class _Uploads:
    """Uploads each array that has a batch axis once, for both the solve and the final check."""

    def __init__(self, form: Form, backend: Backend) -> None:
        self.form, self.backend, self._thread = form, backend, ThreadPoolExecutor(1)
        self._ahead: tuple[slice, Future[Form]] | None = None

    def __enter__(self) -> ChunkSource:
        return self._next

    def __exit__(self, *_: Any) -> None:
        self._thread.shutdown(cancel_futures=True)

    def _next(self, some: slice) -> Form:
        ahead, self._ahead = self._ahead, None
        chunk = ahead[1].result() if ahead and ahead[0] == some else self._moved(some)
        following = slice(some.stop, min(self.form.size, 2 * some.stop - some.start))
        # Memory from the other stream is reused as soon as it is freed. That is safe only for host
        # data, whose results are downloaded, so that no kernel is left to read the chunk.
        if following.start < following.stop and is_host_data(self.form):
            self._ahead = following, self._thread.submit(self._moved_meanwhile, following)
        return chunk

    def _moved_meanwhile(self, some: slice) -> Form:
        with self.backend.activated(), self.backend.side_stream():
            return self._moved(some)

    def _moved(self, some: slice) -> Form:
        chunk = _chunk(self.form, some)
        arrays = [
            self.backend.asarray(array, kind_of(array) == "c") if array.ndim > ndim else array
            for array, ndim in chunk.arrays()
        ]
        return chunk.with_arrays(arrays, chunk.batch)
