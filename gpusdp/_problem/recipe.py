"""A generated batch that does not exist yet, so that each worker can make its own share."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from .problems import Problem

Built = TypeVar("Built", bound=Problem, covariant=True)


class Recipe(Generic[Built]):
    """Stands for family(batch=batch, seed=seed, **parameters), which is made chunk by chunk."""

    def __init__(
        self, family: Callable[..., Built], batch: int | range, seed: int = 0, **parameters: Any
    ) -> None:
        self._family, self._seed, self._parameters = family, seed, parameters
        family(batch=0, seed=seed, **parameters)  # so that a bad parameter is reported now
        if not isinstance(batch, range) and batch < 0:
            raise ValueError(f"batch must be at least 0, not {batch}")
        self._members = batch if isinstance(batch, range) else range(batch)

    @property
    def batch_size(self) -> int:
        return len(self._members)

    def __getitem__(self, members: slice) -> "Recipe[Built]":
        return Recipe(self._family, self._members[members], self._seed, **self._parameters)

    def build(self) -> Built:
        return self._family(batch=self._members, seed=self._seed, **self._parameters)

    def _empty(self) -> Problem:
        """A batch of none, which shows the family's cones."""
        return self._family(batch=0, seed=self._seed, **self._parameters)

    def __repr__(self) -> str:
        given = {"batch": self._members, "seed": self._seed, **self._parameters}
        return (
            f"Recipe({self._family.__name__}, {', '.join(f'{k}={v!r}' for k, v in given.items())})"
        )
