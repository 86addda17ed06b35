"""Static types of the options of `solve`, for functions that take `**options: Unpack[...]`.

`Options` in `checked.py` validates the same options at run time. A test keeps the two in step.
"""

from collections.abc import Callable
from typing import Any, Literal, Protocol, TypedDict

from gpusdp._methods.base import Method


class Namespace(Protocol):
    """An array-API namespace, such as the module `jax.numpy`."""

    @property
    def asarray(self) -> Callable[..., Any]: ...


class Executor(Protocol):
    """A `concurrent.futures` executor or a Dask client."""

    @property
    def submit(self) -> Callable[..., Any]: ...


MethodName = Literal["homogeneous", "cut", "path-following"]
NamedBackend = Literal["numpy", "cupy"]
BackendName = Literal["auto", NamedBackend]
PrecisionName = Literal["auto", "double", "double-double"]
MethodChoice = MethodName | Method
BackendChoice = BackendName | Namespace
# A callback receives (finished, total). The total is None only for a stream of unknown length, so
# it is typed as Any, which also admits a callback that takes two ints.
Progress = bool | Callable[[int, Any], object]


class _CommonOptions(TypedDict, total=False):
    precision: PrecisionName
    kernels: bool
    device: object
    max_iterations: int | None
    time_limit: float | None
    threads: int | None
    chunk_size: int | None
    history: bool
    verbose: bool
    progress: Progress
    executor: Executor | None


class CenterOptions(_CommonOptions, total=False):
    """The options of `solve` that apply to `analytic_center`."""

    backend: BackendChoice
    tol: float


class RunOptions(_CommonOptions, total=False):
    """Every option of `solve` except `method`, `backend`, `tol` and `start`."""

    center: bool
    matrices: bool


class SolveOptions(RunOptions, total=False):
    """Every option of `solve` except `start`."""

    method: MethodChoice
    backend: BackendChoice
    tol: float
