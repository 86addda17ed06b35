"""A description of a generated batch, from which each worker generates its own share."""

from collections.abc import Callable
from typing import Any, SupportsIndex

from .problems import Problem


class Recipe[Built: Problem]:
    """A batch of generated problems that is described, but not yet generated.

    A recipe represents ``family(batch=batch, seed=seed, **parameters)``. `solve` and
    `solve_stream` generate it one chunk at a time, on the workers if there is an executor, so the
    whole input never has to fit in memory.

    Parameters
    ----------
    family : callable
        A function of `gpusdp.generators`, or your own with the keywords `batch` and `seed`. It is
        called with a range of problem numbers, and with ``batch=0`` to validate the parameters.
    batch : int or range
        The number of problems, or a range of problem numbers.
    seed : int, default 0
        The random seed. Problem k of a built-in family depends only on the seed and on k.
    **parameters
        The other arguments of `family`.

    Raises
    ------
    ValueError, TypeError
        If `batch` is negative, or `family` rejects the parameters.

    Examples
    --------
    >>> from gpusdp.generators import Recipe, lyapunov
    >>> recipe = Recipe(lyapunov, 10**9, seed=1, order=3)
    >>> recipe.batch_size
    1000000000
    >>> recipe[500:502].build().batch_size
    2
    >>> gpusdp.solve(recipe[500:502]).status.tolist()
    ['optimal', 'infeasible']
    """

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
        """The number of problems."""
        return len(self._members)

    def __getitem__(self, members: SupportsIndex | slice) -> Recipe[Built]:
        """Returns the recipe for a slice of the batch, or for one member as a batch of one."""
        chosen = self._members[members]
        chosen = chosen if isinstance(chosen, range) else range(chosen, chosen + 1)
        return Recipe(self._family, chosen, self._seed, **self._parameters)

    def build(self) -> Built:
        """Generates and returns the whole batch."""
        return self._family(batch=self._members, seed=self._seed, **self._parameters)

    def _empty(self) -> Problem:
        """Returns an empty batch, which shows the family's shapes and cones."""
        return self._family(batch=0, seed=self._seed, **self._parameters)

    def __repr__(self) -> str:
        given = {"batch": self._members, "seed": self._seed, **self._parameters}
        return (
            f"Recipe({self._family.__name__}, {', '.join(f'{k}={v!r}' for k, v in given.items())})"
        )
