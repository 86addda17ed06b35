"""What every method provides.

A `Method` is the caller's choice of settings. It runs as one or more `Stage`s, which hold no arrays
and whose functions are pure, so that a backend can trace them once and keep the program.
"""

from abc import ABC, abstractmethod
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


class Traits(NamedTuple):
    """What the rest of the solver needs to know about a method and its settings."""

    takes_nonsymmetric_cones: bool = False
    takes_sparse_systems: bool = False
    # The settings refer to the blocks as posed, so blocks must not become second-order cones or
    # cliques, which have another barrier and another trace.
    needs_blocks_as_posed: bool = True
    expands_constraints: bool = False  # it makes every constraint matrix dense
    stalls_by_design: bool = False  # it has its own stopping rule, so a stall needs no remedy
    finds_centre: bool = False  # it seeks an analytic centre, and not an optimum
    is_default: bool = False  # the caller has left it to the solver how to reach a claim


class Method(ABC):
    """The caller's choice of a method. Its members are private, since its subclasses are public."""

    @property
    @abstractmethod
    def _traits(self) -> Traits: ...

    @abstractmethod
    def _stages(self) -> tuple[Stage, ...]: ...

    def _warm_stages(self) -> tuple[Stage, ...]:
        """Returns the stages that follow a warm start."""
        return self._stages()

    def _fallback(self) -> "Method":
        """Returns the method to try on the problems that this one leaves without a claim."""
        return self
