"""The interface between a method and the main loop.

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
    """Why a stage stopped, as distinct from what it found. Some reasons are also statuses."""

    NOT_YET = 0
    DONE = -1  # its point is as good as it will get
    HANDED_OVER = -2  # the next stage continues from its point
    ITERATION_LIMIT = Status.ITERATION_LIMIT
    TIME_LIMIT = Status.TIME_LIMIT
    NO_SMALL_SOLUTION = Status.NO_SMALL_SOLUTION
    NO_INTERIOR = Status.NO_INTERIOR
    NO_CENTRE = Status.NO_CENTRE


class Goal(NamedTuple):
    """The accuracy that a run must reach."""

    tol: float  # the tolerance for a point that is proposed as optimal
    aim: float  # the error, at most tol, at which iterations end
    ray_aim: float | None  # the aim for a certificate; None if no certificate is wanted
    drift: float  # the largest drift that an optimal point may have; see `optimal_drift`


class Point(NamedTuple):
    """A homogeneous iterate, which represents (x, S, Z) / tau. S and Z are in the cones."""

    x: Array
    S: Stacks
    Z: Stacks
    tau: Array
    kappa: Array


class Proposal(NamedTuple):
    """The status that a point, multiplied by `scale`, could be returned with."""

    status: Array
    rank: Array  # lower is better; negative for a certificate, and NaN if the point is unusable
    scale: Array
    done: Array  # 1 if no better proposal is needed


class Assessment(NamedTuple):
    """A stage's own judgement of a state."""

    proposal: Proposal
    stop: Array  # a `Stop`
    errors: tuple[Array, ...]  # the stage is making progress while one of these keeps falling


class Stage(ABC):
    """One phase of a method. Its *state* is any tree of arrays."""

    keeps_last = False  # whether to return the last point, not the best, if there is no certificate
    usually_iterates = True  # False if most problems are done before the first step

    @abstractmethod
    def start(self, model: Model, start: Start) -> Any:
        """Returns the first state."""

    @abstractmethod
    def step(self, model: Model, state: Any) -> Any:
        """Returns the state after one iteration."""

    @abstractmethod
    def point(self, model: Model, state: Any) -> Point:
        """Returns the state's iterate."""

    @abstractmethod
    def judge(self, model: Model, state: Any, goal: Goal) -> Assessment:
        """Decides what the state could be returned as, and whether to stop."""

    @abstractmethod
    def iteration_limit(self, degree: int) -> int:
        """Returns the limit that applies if the caller sets none."""

    @abstractmethod
    def patience(self, degree: int) -> int:
        """Returns how many iterations in a row may bring no progress."""

    def record(self, model: Model, state: Any) -> dict[str, Array]:
        """Returns the history's fields for this stage, in addition to those of every method."""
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

    def _fallback(self) -> Method:
        """Returns the method to try on the problems that this one leaves without a claim."""
        return self
