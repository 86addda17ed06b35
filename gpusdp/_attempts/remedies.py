"""The remedies: what is tried, in turn, on the problems that a first attempt leaves unproven.

A remedy selects the problems that it may help, and proposes checked answers for them. It does not
decide what is kept: `settle` keeps an answer only if it outranks the best so far. To add a remedy,
write its two functions here and list it in REMEDIES.
"""

from collections.abc import Callable, Iterator
from copy import copy
from enum import Flag, auto
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpusdp._backend.precision import DOUBLE_DOUBLE
from gpusdp._backend.trees import map_arrays
from gpusdp._methods.base import Traits
from gpusdp._methods.primal_dual.homogeneous import FarSearch, Homogeneous
from gpusdp._model.scale_rules import ScaleRule
from gpusdp._options.checked import OnFace
from gpusdp._problem.cone_types import EXPONENTIAL
from gpusdp._problem.placement import on_host
from gpusdp._problem.status import Status
from gpusdp._reductions.flat_rays import FlatRays, flat_groups
from gpusdp._reductions.zeroed import has_no_constants, has_no_vector

from .answers import CheckedAnswers
from .attempt import Attempt
from .runner import AttemptRunner
from .unproven import SHARP_RAY, Unproven

SHARP_POINT = 1e-8  # times tol: the aim in double-double, for a row far below its natural size
RESTART_ITERATIONS = 100  # a cap this high lets double-double start from the beginning
# An attempt in the units of the last one's point can correct those by a factor of about 1 / tol.
UNIT_ROUNDS = 4
UNFINISHED = Status.INACCURATE, Status.STALLED, Status.REFUTED
FAR_FROM_SOLVED = Status.STALLED, Status.REFUTED
WITH_POINT = Status.INACCURATE, Status.STALLED

Selection = Callable[[Unproven], np.ndarray]
# Some problems' indices, and new answers to them. `settle` ranks each pair before the next is made.
Proposals = Iterator[tuple[np.ndarray, CheckedAnswers]]


class Situation(Flag):
    """The kinds of solve in which some remedies are skipped."""

    NONE = 0
    CHOSEN_METHOD = auto()  # the caller has chosen a method, which a remedy must not replace
    OWN_STOPPING_RULE = auto()  # the method is expected to stop short of tol
    CENTRE = auto()  # the solve seeks an analytic centre, and not an optimum
    PROVEN_ON_FACE = auto()  # a claim is proven already, so an expensive remedy is not worth it
    # Across a duality gap, very distant points look like solutions. A remedy that can reach such
    # points, by new units or more digits, could make a false claim.
    POSSIBLE_GAP = auto()
    SPECIAL = OWN_STOPPING_RULE | CENTRE | PROVEN_ON_FACE  # most remedies skip all three


class Remedy(NamedTuple):
    name: str  # what verbose=True prints
    selects: Selection  # flags the problems that it may help
    propose: Callable[[Unproven, np.ndarray], Proposals]  # gets the indices of those problems
    skipped_in: Situation
    is_essential: bool = False  # it runs even when the budget is used up


# Which problems a remedy selects


def _having(*statuses: Status) -> Selection:
    return lambda problems: problems.best.having(*statuses)


def _proposed_as(*statuses: Status) -> Selection:
    """Selects the unfinished problems to which the method itself gave one of these statuses."""
    return lambda problems: (
        problems.best.having(*UNFINISHED) & np.isin(problems.best.answer.status, statuses)
    )


def _if_restart_fits(selects: Selection) -> Selection:
    """Selects nothing unless one attempt's budget covers a whole solve in double-double."""
    return lambda problems: (
        selects(problems) & (problems.budget.extended_iterations >= RESTART_ITERATIONS)
    )


def _had_warm_start(problems: Unproven) -> np.ndarray:
    return np.full(problems.form.size, problems.was_warm)


# What a remedy proposes


def _again(change: Callable[[Unproven], Attempt]) -> Callable[[Unproven, np.ndarray], Proposals]:
    """Makes a remedy that runs one more attempt, if the problems allow that attempt."""

    def propose(problems: Unproven, members: np.ndarray) -> Proposals:
        if problems.allows(attempt := change(problems)):
            yield members, problems.run(members, attempt)

    return propose


def _in_double_double(problems: Unproven, **changes: Any) -> Attempt:
    cap = problems.budget.extended_iterations
    return problems.first._replace(precision=DOUBLE_DOUBLE, iteration_cap=cap, **changes)


def _in_new_units(problems: Unproven, members: np.ndarray, attempt: Attempt) -> Proposals:
    if len(members := problems.with_new_units(members, attempt.units)):
        yield members, problems.run(members, attempt)


def _from_cold(problems: Unproven, members: np.ndarray) -> Proposals:
    """The warm start may be the cause, so its answer is dropped, unless a limit cuts this short."""
    cold = problems.run(members, problems.first)
    problems.best.discard(members[~cold.having(Status.ITERATION_LIMIT, Status.TIME_LIMIT)])
    yield members, cold


def _zero_for_idle_side(problems: Unproven, members: np.ndarray) -> Proposals:
    """If one side has no objective, then 0 solves the other side exactly, and closes the gap."""
    form, answer = problems.form.members(members), problems.best.of_members(members).answer
    x, Z, y = map_arrays(lambda array: array * 0.0, (answer.x, answer.Z, answer.y))
    answer = answer._replace(status=np.full(len(members), Status.OPTIMAL))
    if (lacks_constants := has_no_constants(form)) or has_no_vector(form):
        problems.announce(members)
        answer = answer._replace(x=x) if lacks_constants else answer._replace(Z=Z, y=y)
        yield members, problems.check_claim(members, answer, Status.OPTIMAL)


def _centred(problems: Unproven, members: np.ndarray) -> Proposals:
    """A point that meets the method's test may miss a small row. Centring removes its residuals."""
    problems.announce(members)
    found = problems.runner.centred(
        problems.form.members(members), problems.best.of_members(members)
    )
    yield members, problems.check_claim(members, found, Status.OPTIMAL)


def _rays_on_flat_faces(problems: Unproven, members: np.ndarray) -> Proposals:
    """A ray may fail its check because it nears an exponential cone's flat face too slowly."""
    form, runner, proposed = problems.form, problems.runner, problems.best.answer
    if all(block.cone != EXPONENTIAL for block in form.blocks):
        return
    report = runner.certifier.report(form, proposed, matrices=True)
    is_refuted = np.isin(np.arange(form.size), members)
    for side, rays in enumerate((report.slacks, report.matrices)):
        claim = runner.certifier.ray_statuses[side]
        for group, flat in flat_groups(form, rays or (), is_refuted & (proposed.status == claim)):
            reduction = FlatRays(on_host(form.members(group)), flat, bool(side), runner.backend)
            ray = problems.seek_ray(group, reduction.reduced, claim, Homogeneous())
            yield group, problems.check_claim(group, reduction.restore(ray), claim)


def _certificate_alone(claim: Status, problems: Unproven, members: np.ndarray) -> Proposals:
    """With the costs or the constants set to 0, only one kind of ray is left to converge to."""
    if not has_no_vector(problems.form) and not has_no_constants(problems.form):
        ray = problems.seek_ray(
            members, problems.form.members(members), claim, problems.first.method
        )
        yield members, problems.check_claim(members, ray, claim)


def _with_relaxed_bounds(problems: Unproven, members: np.ndarray) -> Proposals:
    return _in_new_units(problems, members, problems.first._replace(units=ScaleRule.RELAXED))


def _towards_far_solution(problems: Unproven, members: np.ndarray) -> Proposals:
    """A refuted ray may point to a solution that is too distant for the units.

    Each search goes as far as it can, and the next one works in the units of its last point.
    """
    attempt, last = problems.first._replace(method=FarSearch(), ray_aim=None), copy(problems.best)
    for _ in range(UNIT_ROUNDS):
        found = problems.run(members, attempt)
        last.adopt(members, found)
        yield members, copy(found).discard(~found.having(Status.OPTIMAL, Status.INACCURATE))
        if not len(members := problems.budget.within(members[found.having(Status.STALLED)])):
            return
        attempt = attempt._replace(units=last.as_start())


def _in_units_of_point(problems: Unproven, members: np.ndarray) -> Proposals:
    """The best point so far shows the real sizes, which the data may have hidden."""
    for _ in range(UNIT_ROUNDS):
        attempt = problems.first._replace(units=problems.best.as_start())
        if not len(members := problems.with_new_units(members, attempt.units)):
            return
        found = problems.run(members, attempt)
        has_improved = problems.best.is_outranked(members, found)
        yield members, found
        members = problems.budget.within(members[has_improved & found.having(*WITH_POINT)])


def _resumed_in_double_double(problems: Unproven) -> Attempt:
    start = problems.best.as_start()._replace(weights=problems.first.start.weights)
    return _in_double_double(problems, start=start)


def _rescaled_in_double_double(problems: Unproven, members: np.ndarray) -> Proposals:
    attempt = _in_double_double(problems, units=problems.best.as_start())
    return _in_new_units(problems, members, attempt)


def _on_dense_route(problems: Unproven, members: np.ndarray) -> Proposals:
    """A sparse system cannot choose its pivots, and cliques make a problem more degenerate."""
    runner, form = problems.runner, problems.form.members(members)
    if dense := runner.prepared.on_dense_route(
        form, runner.options, problems.budget.attempt_seconds
    ):
        attempt, monitor = (
            runner.backend.take(problems.first, members),
            problems.monitor.of_subset(members),
        )
        problems.announce(members)
        given = form, attempt, problems.spent(members), monitor
        left = problems.budget.seconds_left[members]
        yield members, problems.settle(AttemptRunner(dense, runner.options), *given, left)


# In the order in which they are tried, which puts the cheap ones first.
REMEDIES = (
    Remedy("cold start", _had_warm_start, _from_cold, Situation.NONE),
    Remedy(
        "zero for the side without an objective",
        _proposed_as(Status.OPTIMAL, Status.INACCURATE),
        _zero_for_idle_side,
        Situation.OWN_STOPPING_RULE | Situation.CENTRE,
    ),
    Remedy("centring", _proposed_as(Status.OPTIMAL), _centred, Situation.SPECIAL),
    Remedy(
        "certificate on a flat face",
        _having(Status.REFUTED),
        _rays_on_flat_faces,
        Situation.SPECIAL,
    ),
    # A ray that just fails its check may pass once it has converged further. The homogeneous
    # model's rays converge best.
    Remedy(
        "sharper certificate",
        _having(Status.REFUTED),
        _again(lambda problems: problems.first._replace(method=Homogeneous(), ray_aim=SHARP_RAY)),
        Situation.NONE,
    ),
    # These two come before any larger units, in which a contradiction could pass for rounding.
    *(
        Remedy(
            f"certificate alone, for {claim.name.lower()}",
            _having(*FAR_FROM_SOLVED),
            partial(_certificate_alone, claim),
            Situation.SPECIAL | Situation.CHOSEN_METHOD,
        )
        for claim in (Status.INFEASIBLE, Status.UNBOUNDED)
    ),
    Remedy(
        "relaxed bounds",
        _having(*FAR_FROM_SOLVED),
        _with_relaxed_bounds,
        Situation.OWN_STOPPING_RULE | Situation.POSSIBLE_GAP,
    ),
    Remedy(
        "other scaling",
        _having(*FAR_FROM_SOLVED),
        _again(lambda problems: problems.first._replace(units=ScaleRule.OTHER)),
        Situation.OWN_STOPPING_RULE | Situation.POSSIBLE_GAP,
    ),
    Remedy(
        "search for a distant solution",
        _having(Status.REFUTED),
        _towards_far_solution,
        Situation.SPECIAL | Situation.CHOSEN_METHOD | Situation.POSSIBLE_GAP,
    ),
    Remedy(
        "units of the best point",
        _having(*WITH_POINT),
        _in_units_of_point,
        Situation.SPECIAL | Situation.POSSIBLE_GAP,
    ),
    Remedy(
        "double-double from the best point",
        _having(Status.INACCURATE),
        _again(_resumed_in_double_double),
        Situation.OWN_STOPPING_RULE | Situation.PROVEN_ON_FACE,
    ),
    Remedy(
        "double-double from the start",
        _if_restart_fits(_having(*UNFINISHED)),
        _again(_in_double_double),
        Situation.OWN_STOPPING_RULE | Situation.PROVEN_ON_FACE,
    ),
    # The next two are for points that need more digits than the method's own test asks for.
    Remedy(
        "double-double with a lower aim",
        _if_restart_fits(_proposed_as(Status.OPTIMAL)),
        _again(partial(_in_double_double, tol_share=SHARP_POINT)),
        Situation.SPECIAL | Situation.POSSIBLE_GAP,
    ),
    Remedy(
        "double-double in the units of the best point",
        _if_restart_fits(_having(*WITH_POINT)),
        _rescaled_in_double_double,
        Situation.SPECIAL | Situation.POSSIBLE_GAP,
    ),
    Remedy(
        "path-following",
        _having(*UNFINISHED),
        _again(lambda problems: problems.first._replace(method=problems.first.method._fallback())),
        Situation.SPECIAL | Situation.CHOSEN_METHOD | Situation.POSSIBLE_GAP,
    ),
    # The homogeneous method's points are never quite feasible, which huge coefficients magnify.
    # Path following's can be, but in double precision it may stall before the gap closes.
    Remedy(
        "path-following in double-double",
        _if_restart_fits(_having(Status.INACCURATE)),
        _again(
            lambda problems: _in_double_double(problems, method=problems.first.method._fallback())
        ),
        Situation.SPECIAL | Situation.CHOSEN_METHOD | Situation.POSSIBLE_GAP,
    ),
    # A refuted ray is no answer, so this finds the best point instead.
    Remedy(
        "best point without certificates",
        _having(Status.REFUTED),
        _again(lambda problems: problems.first._replace(ray_aim=None)),
        Situation.NONE,
        is_essential=True,
    ),
    Remedy("dense Newton systems", _having(*UNFINISHED), _on_dense_route, Situation.SPECIAL),
)


def remedies_for(traits: Traits, on_face: OnFace) -> list[Remedy]:
    """Returns the remedies that suit a method, given what a solve on a face has found."""
    situations = {
        Situation.CHOSEN_METHOD: not traits.is_default,
        Situation.OWN_STOPPING_RULE: traits.stalls_by_design,
        Situation.CENTRE: traits.finds_centre,
        Situation.PROVEN_ON_FACE: on_face is OnFace.PROOF,
        Situation.POSSIBLE_GAP: on_face is OnFace.POSSIBLE_GAP,
    }
    present = [situation for situation, holds in situations.items() if holds]
    return [remedy for remedy in REMEDIES if not any(s in remedy.skipped_in for s in present)]
