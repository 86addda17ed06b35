"""What a solve returns."""

import operator
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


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

    status: Any
    objective: Any = None
    dual_objective: Any = None
    iterations: Any = None
    errors: Any = None
    backend: str = "an unnamed solver"
    x: Any = None
    S: Any = None
    Z: Any = None
    X: Any = None
    y: Any = None
    u: Any = None
    history: Any = None
    steps: Any = None

    def __getitem__(self, members: int | slice) -> "Result":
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


@dataclass(frozen=True, eq=False)
class Center:
    """What `analytic_center` returns."""

    x: Any
    status: Any
    iterations: Any
    history: Any = None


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
