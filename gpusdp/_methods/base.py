"""What every method provides.

A `Method` is the caller's choice of settings. It runs as one or more `Stage`s, which hold no arrays
and whose functions are pure, so that a backend can trace them once and keep the program.
"""

from enum import IntEnum
from typing import Any, NamedTuple

from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import Stacks
from gpusdp._model.model import Model
from gpusdp._problem.answer import Start
from gpusdp._problem.status import Status


class Stop(IntEnum):
    """Why a stage stopped, which is apart from what it found. Some reasons are statuses too."""

    NOT_YET = 0
    DONE = -1  # its point is as good as it will get
    HANDED_OVER = -2  # the next stage goes on from its point
    ITERATION_LIMIT = Status.ITERATION_LIMIT
    TIME_LIMIT = Status.TIME_LIMIT
    NO_SMALL_SOLUTION = Status.NO_SMALL_SOLUTION
    NO_INTERIOR = Status.NO_INTERIOR
    NO_CENTRE = Status.NO_CENTRE


class Goal(NamedTuple):
    tol: float  # of a point that is offered as optimal
    aim: float  # the error, at most tol, at which iterations end
    ray_aim: float | None  # the same for a certificate; None if none is wanted
    drift: float  # the most that an optimal point may have; see `optimal_drift`


class Point(NamedTuple):
    """Stands for (x, S, Z) / tau. S and Z are in the cones."""

    x: Array
    S: Stacks
    Z: Stacks
    tau: Array
    kappa: Array


class Proposal(NamedTuple):
    """What a point, times `scale`, could be returned as."""

    status: Array
    rank: Array  # lower is better; NaN if the point is unusable
    scale: Array
    done: Array  # 1 if no better one is needed


class Assessment(NamedTuple):
    """A stage's own judgement of a state."""

    proposal: Proposal
    stop: Array
    errors: tuple[Array, ...]  # the stage is making progress while one of these keeps falling


class Stage:
    """A state is a tree of arrays."""

    keeps_last = False  # rather than the best point, when there is no certificate
    usually_iterates = True  # False if most problems are done before the first step

    def start(self, model: Model, start: Start) -> Any:
        raise NotImplementedError

    def step(self, model: Model, state: Any) -> Any:
        raise NotImplementedError

    def point(self, model: Model, state: Any) -> Point:
        raise NotImplementedError

    def judge(self, model: Model, state: Any, goal: Goal) -> Assessment:
        raise NotImplementedError

    def iteration_limit(self, degree: int) -> int:
        raise NotImplementedError

    def patience(self, degree: int) -> int:
        """How many iterations in a row may bring no progress."""
        raise NotImplementedError

    def record(self, model: Model, state: Any) -> dict[str, Array]:
        """What the history keeps of a state, beside what it keeps for every method."""
        return {}


class Method:
    """Its members are private, since its subclasses are public."""

    _stalls_by_design = False  # if so, a stall is no reason for another attempt

    def _stages(self) -> tuple[Stage, ...]:
        raise NotImplementedError

    def _warm_stages(self) -> tuple[Stage, ...]:
        """Those that follow a warm start."""
        return self._stages()

    @property
    def _is_default(self) -> bool:
        """Whether the caller has left it to the solver how to reach a claim."""
        return self._fallback() is not None

    def _fallback(self) -> "Method | None":
        """The method to try on the problems that this one leaves without a claim."""
        return None

    def _takes_exponential_cones(self) -> bool:
        return False

    def _takes_sparse_systems(self) -> bool:
        return False

    def _keeps_arrows(self) -> bool:
        """True if the settings depend on the blocks as posed, so that those must not become
        second-order cones or cliques, which have another barrier and another trace."""
        return True

    def _expands_constraints(self) -> bool:
        """Whether it makes every constraint matrix dense."""
        return False
