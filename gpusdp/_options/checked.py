"""The options of a solve, checked before any work starts."""

import inspect
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, fields, replace
from enum import Enum, auto
from typing import Any, get_args

from gpusdp._backend.precision import DOUBLE, PRECISIONS, Precision
from gpusdp._methods.base import Method
from gpusdp._methods.primal_dual.homogeneous import Homogeneous
from gpusdp._methods.primal_dual.path_following import PathFollowing
from gpusdp._methods.sdp_cut.method import Cut
from gpusdp._problem.cache import BatchCache
from gpusdp._problem.settings import check_choice, check_count, check_positive, make_scalars_plain

from .deadline import Deadline
from .keywords import BackendName, Progress, SolveOptions

METHODS: dict[str, Callable[..., Method]] = {
    "homogeneous": Homogeneous,
    "cut": Cut,
    "path-following": PathFollowing,
}
BACKEND_NAMES = get_args(BackendName)
PRECISION_NAMES = ("auto", *(precision.name for precision in PRECISIONS))


class OnFace(Enum):
    """What an earlier solve of the same problems found on their face, after facial reduction."""

    NOTHING = auto()
    PROOF = auto()  # it proved every claim, so its answers will judge those of this solve
    # It found the dual's optimal value, but no interior point that would rule out a duality gap.
    POSSIBLE_GAP = auto()


@dataclass(frozen=True, kw_only=True)
class Options:
    """The validated options that `solve` documents, followed by some internal ones."""

    method: Any = "homogeneous"
    backend: Any = "auto"
    tol: float = 1e-8
    precision: str = "auto"
    center: bool = False
    kernels: bool = True
    device: Any = None
    max_iterations: int | None = None
    time_limit: float | None = None
    threads: int | None = None
    chunk_size: int | None = None
    matrices: bool = True
    history: bool = False
    verbose: bool = False
    progress: Progress = False
    executor: Any = None
    # Internal. Iterate until the error is below `aim * tol` if possible, but accept `tol`.
    aim: float = field(default=1.0, metadata={"private": True})
    # Internal. The analysis that earlier solves of a problem with this structure have cached.
    cache: BatchCache | None = field(default=None, metadata={"private": True})
    # Internal. The size of the batch that this is a piece of. The pieces share a GPU's start-up.
    source_size: int = field(default=0, metadata={"private": True})
    on_face: OnFace = field(default=OnFace.NOTHING, metadata={"private": True})
    # Internal. When `time_limit` runs out. Every piece of the work shares the call's deadline.
    deadline: Deadline | None = field(default=None, metadata={"private": True})
    # Internal. The way to run on a GPU, if it is among `GpuLayout.ways`. Nothing is then timed.
    gpu_way: str | None = field(default=None, metadata={"private": True})
    # Internal. Each shape's `Trial`, which the pieces of the work share. None turns timing off.
    trials: dict[str, Any] | None = field(default=None, compare=False, metadata={"private": True})

    def __post_init__(self) -> None:
        make_scalars_plain(self)
        if not isinstance(self.method, Method):
            check_choice("method", self.method, METHODS)
            object.__setattr__(self, "method", METHODS[self.method]())
        if not hasattr(self.backend, "asarray"):
            check_choice("backend", self.backend, BACKEND_NAMES)
        check_choice("precision", self.precision, PRECISION_NAMES)
        check_positive("tol", self.tol, optional=False)
        if not (isinstance(self.time_limit, int | float) and self.time_limit == 0):
            check_positive("time_limit", self.time_limit)
        check_count("max_iterations", self.max_iterations, 0)
        check_count("threads", self.threads, 1)
        check_count("chunk_size", self.chunk_size, 1)
        if self.backend in ("auto", "cupy"):
            check_count("device", self.device, 0)
        elif isinstance(self.backend, str) and self.device not in (None, "cpu"):
            raise ValueError(
                f"device={self.device!r} names a GPU, but the backend is {self.backend!r}"
            )
        for name in ("center", "kernels", "matrices", "history", "verbose", "progress"):
            value = getattr(self, name)
            is_flag = isinstance(value, int | float) and value in (True, False)
            if not is_flag and not (name == "progress" and callable(value)):
                raise ValueError(f"{name} must be True or False, not {value!r}")
        if self.precision == "double-double" and not self.kernels:
            raise ValueError("precision='double-double' is not available with kernels=False")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise TypeError("executor must be a concurrent.futures executor or a Dask client")
        if self.time_limit is not None and self.deadline is None:
            object.__setattr__(self, "deadline", Deadline.after(self.time_limit))

    @property
    def first_precision(self) -> Precision:
        """The precision of each problem's first attempt."""
        return next((each for each in PRECISIONS if each.name == self.precision), DOUBLE)

    def seconds_left(self) -> float | None:
        return None if self.deadline is None else self.deadline.seconds_left()

    def is_out_of_time(self) -> bool:
        return self.seconds_left() == 0

    def for_part(self, **changes: Any) -> Options:
        """Returns the options for a piece of the work: no progress or cache, the same deadline."""
        return replace(self, progress=False, cache=None, **changes)

    def cached[Value](self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Returns `make()`, or its value from an earlier solve with this cache and options."""
        if self.cache is None:
            return make()
        hardware = self.backend, self.kernels, self.device, self.threads, self.chunk_size
        return self.cache.get(key, make, (self.method, self.tol, self.precision, hardware))


PUBLIC = [field.name for field in fields(Options) if field.init and not field.metadata]


def _require_known(given: dict[str, Any]) -> None:
    for name in given:
        if name not in PUBLIC:
            raise TypeError(f"unknown option {name!r}; the options are {', '.join(PUBLIC)}, start")


def checked_options(
    given: dict[str, Any], aim: float = 1.0, cache: BatchCache | None = None
) -> Options:
    """Returns a user's options, checked, with the private ones that the CVXPY interface sets."""
    _require_known(given)
    return Options(**given, aim=aim, cache=cache, trials={})


def public_options(**given: Any) -> Options:
    """Returns the checked options of a public function, which passes on its `**options`.

    Editors built on Jedi ignore `Unpack`. They complete `**options` by following it to the call
    below, and offer the fields that the call does not name. That is why it names the private ones.
    """
    _require_known(given)
    return Options(
        **given,
        aim=1.0,
        cache=None,
        source_size=0,
        on_face=OnFace.NOTHING,
        deadline=None,
        gpu_way=None,
        trials={},
    )


def show_options(function: Callable[..., Any], *omitted: str) -> None:
    """Spells out `**options` in a function's run-time signature, for `help` and for notebooks."""
    signature = inspect.signature(function)
    *named, _ = signature.parameters.values()
    keywords = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=getattr(Options, name),
            annotation=SolveOptions.__annotations__[name],
        )
        for name in PUBLIC
        if name not in (*signature.parameters, *omitted)
    ]
    vars(function)["__signature__"] = signature.replace(parameters=named + keywords)
