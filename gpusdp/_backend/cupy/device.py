"""What every CuPy backend does alike: it keeps its arrays on one device."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from gpusdp._backend.arrays import is_cupy
from gpusdp._backend.portable.backend import PortableBackend
from gpusdp._backend.trees import Array

from .pool import working_on
from .staging import staging, upload


class DeviceBackend(PortableBackend):
    """Places arrays on a GPU. Its `xp` is CuPy, and its `device` is a device number."""

    is_on_gpu = True

    def upload(self, host: np.ndarray) -> Array:
        return upload(self.xp, self.device, host)

    def owns(self, array: Array) -> bool:
        return is_cupy(array) and array.device.id == self.device

    def asarray(self, array: Array, is_complex: bool = False) -> Array:
        # CuPy copies from another GPU without going through the host.
        return super().asarray(self.xp.asarray(array) if is_cupy(array) else array, is_complex)

    def activated(self) -> AbstractContextManager[Any]:
        return working_on(self.xp, self.device)

    @contextmanager
    def side_stream(self) -> Iterator[None]:
        with staging(self.xp, self.device).stream as stream:
            yield
            stream.synchronize()

    def synchronize(self) -> None:
        self.xp.cuda.get_current_stream().synchronize()
