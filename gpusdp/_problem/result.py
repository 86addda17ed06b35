"""What a solve returns."""

# ruff: noqa: UP007

import operator
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, SupportsIndex, Union

import numpy as np
from numpy.typing import NDArray

# A field's class depends on the caller's array library, and on whether there is a batch axis. A
# union would force a cast on every use, so type checkers get classes that serve as either case.
if TYPE_CHECKING:
    _unchecked: Any = ...

    class AnyArray(np.ndarray[tuple[Any, ...], np.dtype[Any]]):
        """A NumPy array, or another library's array with attributes of its own."""

        def __getattr__(self, name: str) -> Any: ...

    class _NumberOrArray(AnyArray):
        __add__ = __sub__ = __mul__ = __truediv__ = __pow__ = __neg__ = __abs__ = _unchecked
        __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __lt__ = __le__ = __gt__ = _unchecked
        __ge__ = __iadd__ = __isub__ = __imul__ = __itruediv__ = _unchecked

    class FloatOrArray(_NumberOrArray, float): ...  # type: ignore[misc]

    class IntOrArray(_NumberOrArray, int): ...  # type: ignore[misc]

    class StrOrArray(str, Any):
        __eq__ = __ne__ = __getitem__ = _unchecked

    class BoolOrArray(Any): ...

else:
    AnyArray = np.ndarray
    FloatOrArray, IntOrArray = float | AnyArray, int | AnyArray
    StrOrArray, BoolOrArray = str | AnyArray, bool | AnyArray

# A field that may be None is a union with Any, as in typeshed. A type checker then tests each use
# against the other type, but demands no test for None, and the constructor accepts any array.
# Editors built on Jedi complete through `Union`, but not through `|`.
Numbers = Union[AnyArray, Any]
Floats = Union[FloatOrArray, Any]
Counts = Union[IntOrArray, Any]
Strings = Union[StrOrArray, Any]
Blocks = Union[list[Numbers], Any]
History = Union[dict[str, NDArray[np.float64]], Any]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The answers for a problem or a batch. What does not apply to its form is None.

    To `check` another solver's answer, build one from `status` and the solution's arrays alone.

    Attributes:
        status: "optimal", "infeasible", "unbounded", "optimal_reduced", "infeasible_reduced", or
            a word that makes no claim.
        objective, dual_objective: +inf when infeasible, -inf when unbounded.
        iterations: How many the problem took.
        errors: The six DIMACS errors, measured on the caller's data.
        backend: What ran.
        x, S, Z, y: LMI form: the solution, slack blocks, dual blocks, and multipliers of E x = f.
        X, y, S, u: Standard form: the solution, dual vector, dual slack, and free variables.
        history: With history=True, host arrays by name, with one row per iterate.
        steps: For a reduced status, the steps to the face as JSON text, which `check` verifies. A
            batch has one text per problem, "" for other statuses. None if no status is reduced.
    """

    status: Strings
    objective: Floats = None
    dual_objective: Floats = None
    iterations: Counts = None
    errors: Numbers = None
    backend: str = "an unnamed solver"
    x: Numbers = None
    S: Blocks = None
    Z: Blocks = None
    X: Blocks = None
    y: Numbers = None
    u: Numbers = None
    history: History = None
    steps: Strings = None

    def __getitem__(self, members: SupportsIndex | slice) -> "Result":
        """The result of one problem of the batch, or of a smaller batch."""
        if isinstance(self.status, str):
            raise TypeError("this result has no batch axis to index")

        def pick(array: Any) -> Any:
            return array[members] if isinstance(array, np.ndarray) else array[members, ...]

        members = members if isinstance(members, slice) else operator.index(members)
        picked = _mapped(pick, vars(self) | {"status": np.asarray(self.status)})
        if not isinstance(members, slice):
            picked |= {"status": str(picked["status"]), "steps": picked.get("steps") or None}
        return Result(**picked)

    def __repr__(self) -> str:
        if isinstance(self.status, str):
            parts = [self.status]
            if self.objective is not None:
                parts.append(f"objective {float(self.objective):.9g}")
            if self.iterations is not None:
                parts.append(f"{int(self.iterations)} iterations")
            return f"<Result: {', '.join(parts)}, on {self.backend}>"
        if not isinstance(self.status, np.ndarray | list | tuple):
            return "<Result: traced>"
        words = Counter(np.asarray(self.status).tolist())
        counts = ", ".join(f"{n} {word}" for word, n in words.most_common())
        return f"<Result: batch of {len(self.status)} ({counts}), on {self.backend}>"


if TYPE_CHECKING:

    class FrameworkResult(Result):
        """A `Result` whose arrays may be passed to the functions of PyTorch or JAX."""

        objective: Any
        dual_objective: Any
        errors: Any
        x: Any
        S: list[Any] | Any
        Z: list[Any] | Any
        X: list[Any] | Any
        y: Any
        u: Any

else:
    FrameworkResult = Result


@dataclass(frozen=True, eq=False)
class Center:
    """What `analytic_center` returns."""

    x: Numbers
    status: Strings
    iterations: Counts
    history: History = None


def _mapped(function: Callable[..., Any], fields: dict[str, Any], *others: Any) -> dict[str, Any]:
    mapped = dict(fields)
    for name, value in fields.items():
        if value is None or name == "backend":
            continue
        rest = [other[name] for other in others] if others else ()
        if isinstance(value, list):
            mapped[name] = [function(*each) for each in zip(value, *rest, strict=True)]
        elif isinstance(value, dict):
            mapped[name] = _mapped(function, value, *rest)
        else:
            mapped[name] = function(value, *rest)
    return mapped


def map_result(function: Callable[..., Any], result: Result, *others: Result) -> Result:
    """The result with `function` applied to each array and its counterparts in `others`."""
    return Result(**_mapped(function, vars(result), *map(vars, others)))
