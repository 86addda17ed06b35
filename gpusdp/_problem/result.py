"""What a solve returns."""

# ruff: noqa: UP007

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Union

import numpy as np
from numpy.typing import NDArray

from gpusdp._backend.arrays import pick_members

from .validation import BatchIndex, batch_index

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
    """The answer to a problem, or the answers to a batch.

    The arrays belong to the same library as the problem's data, and are on the same device. They
    have a batch axis, written [B,] below, only if the problem has one. ``result[k]`` is then the
    result of member k. A field that does not apply to the problem's form is None.

    To `check` another solver's answer, build a `Result` from `status` and the solution's arrays,
    passed as keywords.

    Attributes
    ----------
    status : str, or for a batch a NumPy array of str
        "optimal", "infeasible", "unbounded", "optimal_reduced" and "infeasible_reduced" are claims
        that `check` can verify. With "infeasible" or "unbounded", the arrays hold a certificate.
        "inaccurate", "stalled", "iteration_limit", "time_limit", "no_small_solution" and
        "no_interior" make no claim.
    objective, dual_objective : float, or array of shape (B,)
        The objective values. They are +inf if the problem is infeasible, and -inf if unbounded.
    iterations : int, or array of shape (B,)
        The number of iterations, including those of any further attempt.
    errors : array of shape ([B,] 6)
        The six DIMACS errors, measured on your data.
    backend : str
        The backend and the kernels that ran.
    x : array of shape ([B,] n)
        The solution of an `LMIProblem`.
    S : list of arrays
        The slack of each block. For a `StandardProblem`, this is the dual slack.
    Z : list of arrays
        The dual variable of each block of an `LMIProblem`.
    X : list of arrays
        The solution of a `StandardProblem`, block by block. With ``matrices=False``, `S`, `Z` and
        `X` are None.
    y : array
        The multipliers of ``E x = f`` in an `LMIProblem`, of shape ([B,] p), or the dual vector of
        a `StandardProblem`, of shape ([B,] n).
    u : array of shape ([B,] p)
        The free variables of a `StandardProblem`.
    history : dict of str to NumPy array
        With ``history=True``, arrays of shape ([B,] iterates, ...) under keys such as "objective"
        and "gap". Entries after a problem's last iterate are NaN.
    steps : str, or for a batch a NumPy array of str
        The facial reduction steps that prove a reduced status, as JSON text. In a batch, a problem
        with another status has "". The field is None if no status is reduced.

    Examples
    --------
    >>> problem = gpusdp.LMIProblem([[2], [-1]], np.array([[0, 1], [1, 0]]), np.eye(2)[None])
    >>> result = gpusdp.solve(problem)
    >>> result.status.tolist(), result.objective.round(6).tolist()
    (['optimal', 'unbounded'], [2.0, -inf])
    >>> result.x.shape, result.Z[0].shape, result.X
    ((2, 1), (2, 2, 2), None)
    >>> first = result[0]
    >>> first.status, first.x.round(6).tolist()
    ('optimal', [1.0])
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

    def __getitem__(self, members: BatchIndex) -> Result:
        """Returns the result of one member, or of a smaller batch by a slice, indices or a mask."""
        if isinstance(self.status, str):
            raise TypeError("this result has no batch axis to index")

        index = batch_index(members, len(self.status))

        def pick(array: Any) -> Any:
            return array[index] if isinstance(array, np.ndarray) else pick_members(array, index)

        picked = _mapped(pick, vars(self) | {"status": np.asarray(self.status)})
        if isinstance(index, int):
            picked |= {"status": str(picked["status"]), "steps": picked.get("steps") or None}
        return Result(**picked)

    def __iter__(self) -> Iterator[Result]:
        """Yields the result of each member of the batch."""
        if isinstance(self.status, str):
            raise TypeError("this result has no batch axis to iterate over")
        return (self[k] for k in range(len(self.status)))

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
    """The weighted analytic centre that `analytic_center` returns, or those of a batch.

    Attributes
    ----------
    x : array of shape ([B,] n)
        The centre, if the status is "optimal".
    status : str, or for a batch a NumPy array of str
        "optimal" if `x` is the centre, "unbounded" if the region is unbounded and so has none, or
        another status of `Result`.
    iterations : int, or array of shape (B,)
        The number of Newton steps.
    history : dict of str to NumPy array
        With ``history=True``, the iterates, as in `Result`. Otherwise None.

    Examples
    --------
    >>> interval = gpusdp.LMIProblem([0], [[0, 4]], [[[1, -1]]])  # x >= 0 and 4 - x >= 0
    >>> centre = gpusdp.analytic_center(interval)
    >>> centre.status, centre.x.round(6).tolist()
    ('optimal', [2.0])
    """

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
    """Returns the result with `function` applied to each array and its matches in `others`."""
    return Result(**_mapped(function, vars(result), *map(vars, others)))
