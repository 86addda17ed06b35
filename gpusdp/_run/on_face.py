"""Solves a batch in which some problems have no interior, each on the face that holds it.

This is facial reduction. It is not a remedy, because the smaller problem needs a plan of its own.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from gpusdp._attempts.answers import outranks
from gpusdp._backend.arrays import convert_like, is_on_gpu, namespace_of, scratch_context, to_host
from gpusdp._backend.kernels import best_build
from gpusdp._backend.placement import backend_for
from gpusdp._backend.threads.blas_threads import blas_threads
from gpusdp._backend.threads.halting import OutOfTime, until
from gpusdp._backend.trees import map_arrays
from gpusdp._certify.reduced import RestrictedProblems, reduced_claims_hold
from gpusdp._certify.verdict import CachingCertifier
from gpusdp._faces.proof.face import Face
from gpusdp._faces.proof.steps import steps_text
from gpusdp._faces.search.batch import face_groups, slabs
from gpusdp._faces.search.screening import screen_for_similar
from gpusdp._options.checked import OnFace, Options
from gpusdp._plan.cost import cpu_seconds
from gpusdp._problem.answer import Answer, Start
from gpusdp._problem.form import Form
from gpusdp._problem.given import field_names
from gpusdp._problem.placement import backend_of, on_host, on_one_device
from gpusdp._problem.result import Result
from gpusdp._problem.status import CLAIMS, REDUCED_CLAIMS, WORDS, Status, numbers_of, ordinary
from gpusdp._reductions.face import FacialReduction

from .batch import solve_form
from .collect import merged, result_of, with_numbers
from .gpu_failure import CpuFallback

# Two optimal values agree if they differ by at most this many times tol. If one of them is wrong,
# they differ by the square root of tol or more.
AGREEMENT = 10.0
# A problem this quick is always solved as posed too, which gives a smaller dual than completion.
SMALL_SECONDS = 0.05
# Completion makes the other side feasible off the face too. It aims for this share of tol, and its
# own rounding error must stay within as much.
COMPLETION_SHARE = 0.3

Part = tuple[np.ndarray, Result]  # some members of a batch, and their result


def solve_batch(
    form: Form, start: Start, options: Options, advance: Callable[[int], None]
) -> Result:
    """Solves the problems that have a face on that face, and passes the rest to `solve_form`."""
    method = options.method
    is_literal = method._traits.finds_centre or method._traits.stalls_by_design
    if is_literal or not form.size or not form.n or all(b.is_vector for b in form.blocks):
        return solve_form(form, start, options, advance)
    batch = CpuFallback(form, start, options)
    with np.errstate(all="ignore"):
        groups = batch.run_guarded(_groups)
        if not groups:
            return solve_form(*batch.given, advance)
        parts, is_plain = list[Part](), np.ones(form.size, bool)
        for members, face in groups:
            if options.is_out_of_time():
                break
            parts.append((members, batch.run_guarded(partial(_solve_on, face, members))))
            is_plain[members] = False
            advance(len(members))
    for slab in slabs(form):
        if len(members := slab.start + np.flatnonzero(is_plain[slab])):
            parts.append(
                (members, solve_form(*batch.run_guarded(partial(_some, members)), advance))
            )
    return batch.run_guarded(lambda *given: merged(parts, on_host=given[0].gpu is None))


def _groups(form: Form, start: Start, options: Options) -> list[tuple[np.ndarray, Face]]:
    """Returns the sets of members that share a face. If the time runs out, there are none."""
    with scratch_context(form.gpu):
        if options.is_out_of_time() or _is_plain(form, options):
            return []
        if options.deadline is None:
            return [*face_groups(form)]
        with suppress(OutOfTime), until(options.is_out_of_time):
            return [*face_groups(form)]
    return []


def _some(
    members: np.ndarray, form: Form, start: Start, options: Options
) -> tuple[Form, Start, Options]:
    return form.members(members), start.members(members), options.for_part()


def _solve_on(
    face: Face, members: np.ndarray, form: Form, start: Start, options: Options
) -> Result:
    own = (on_host if options.backend == "numpy" else on_one_device)(form.members(members))
    # Threads that NumPy's BLAS has woken would spin through the solves in between.
    has_own_threads = options.kernels and best_build() is not None
    with (
        backend_of(own).activated(),
        blas_threads(1) if has_own_threads else nullcontext(),
    ):
        return FaceSolve(own, start.members(members), face, options).result()


def _is_plain(form: Form, options: Options) -> bool:
    """Whether the cache from earlier solves already shows that the problem has no face."""
    if options.cache is None:
        return False
    return not options.cached("screen", lambda: screen_for_similar(form))(form)


class FaceSolve:
    """Solves problems that are `on_one_device` and share one face."""

    def __init__(self, form: Form, start: Start, face: Face, options: Options) -> None:
        self.form, self.start, self.face, self.options = form, start, face, options
        self.reduction, self.tol = FacialReduction(form, face), float(options.tol)
        self.is_own_side = self.reduction.restriction.is_own_side
        self.backend = backend_of(form)
        self.certifier = CachingCertifier(form, self.backend, self.tol)

    def result(self) -> Result:
        """Solves on the face and as posed. The second answer is kept unless the claims differ."""
        on_face = self._solve_on_face()
        if (on_face.status == "time_limit").all():
            return self._out_of_time(on_face)
        restored = self._restored(on_face)
        is_proven, options = np.isin(restored.status, CLAIMS), self.options.for_part()
        is_reduced = np.isin(restored.status, REDUCED_CLAIMS)
        if is_proven.all() and not is_reduced.any() and cpu_seconds(self.form) > SMALL_SECONDS:
            return restored
        options = replace(options, on_face=self._finding(on_face, is_proven))
        if options.verbose:
            print("gpusdp also solves the problem as posed, to compare with the answer on the face")
        posed = self._solve(solve_form, self.form, self.start, options)
        posed.status[self._is_contradicted(posed, on_face, is_proven)] = "stalled"
        # A claim that is proven on the face is the more reliable, so it refutes any other claim.
        differs = np.isin(posed.status, CLAIMS) & (posed.status != ordinary(restored.status))
        posed.status[is_proven & differs] = "stalled"
        face_wins = is_proven & outranks(numbers_of(restored.status), numbers_of(posed.status))
        parts = ((np.flatnonzero(~face_wins), posed), (np.flatnonzero(face_wins), restored))
        return merged([(own, r[own]) for own, r in parts if len(own)])

    def _finding(self, on_face: Result, is_proven: np.ndarray) -> OnFace:
        """Summarises the solve on the face, for the solve as posed that follows it."""
        if is_proven.all():
            return OnFace.PROOF
        has_dual_value = not self.is_own_side and (on_face.status[~is_proven] == "optimal").any()
        return OnFace.POSSIBLE_GAP if has_dual_value else OnFace.NOTHING

    def _out_of_time(self, on_face: Result) -> Result:
        """Returns the points that were reached, without completing them or solving again."""
        answer = self.reduction.restore(_answer(on_face, self.form))
        report = self.certifier.report(self.form, answer, self.options.matrices)
        status = np.full(self.form.size, Status.TIME_LIMIT)
        result = result_of(self.form, status, report, on_face.iterations, on_face.backend)
        return replace(result, history=on_face.history)

    def _is_contradicted(self, posed: Result, on_face: Result, is_proven: np.ndarray) -> np.ndarray:
        """Flags points that meet tol but miss the face's value, as can happen with no interior."""
        as_posed, reduced = to_host(posed.objective), to_host(on_face.objective)
        difference = abs(as_posed - reduced) / (1 + abs(reduced))
        is_exact = (posed.status == "optimal") & is_proven
        allowed = np.where(is_exact, AGREEMENT * self.tol, AGREEMENT * math.sqrt(self.tol))
        is_known = np.isin(on_face.status, [*CLAIMS, "inaccurate"])
        return (
            is_known & np.isin(posed.status, ["optimal", "inaccurate"]) & ~(difference <= allowed)
        )

    def _solve(
        self, solver: Callable[..., Result], form: Form, start: Start, options: Options
    ) -> Result:
        """Calls a solver, and puts the result's arrays on the problems' device."""
        result, like = solver(form, start, options, lambda _: None), self.backend.constant(0)
        return with_numbers(
            lambda a: convert_like(a, like) if is_on_gpu(like) else to_host(a), result
        )

    def _solve_on_face(self) -> Result:
        method = self.options.method
        if not self.is_own_side:  # the claim needs an interior point, which path-following gives
            method = method._fallback()
        options = self.options.for_part(method=method, matrices=True)
        if options.verbose:
            removed = (~self.face.kept).sum()
            print(
                f"gpusdp found a face, and solves the problem without {removed} of its block rows"
            )
        may_repeat = self.is_own_side and self.reduction.restriction.is_exact
        solver, start = solve_batch if may_repeat else solve_form, self.reduction.carry(self.start)
        return self._solve(solver, self.reduction.reduced, start, options)

    def _restored(self, on_face: Result) -> Result:
        """Lifts the result off the face. It prefers an ordinary claim to a reduced one."""
        form, answer = self.form, self.reduction.restore(_answer(on_face, self.form))
        claimed, completed = answer.status, self._best_completion(answer)
        is_ordinary = self.certifier.verdict(form, completed, matrices=False).status == claimed
        # Always complete the caller's own variables. Complete dual ones only for an ordinary claim.
        answer = _where(is_ordinary | (not self.is_own_side), completed, answer)
        later = [""] * form.size if on_face.steps is None else on_face.steps
        texts = {text: steps_text(self.face, text) for text in set(later)}
        steps = np.array([texts[text] for text in later], object)
        steps[is_ordinary & self.is_own_side] = ""
        restricted = RestrictedProblems(self.reduction.restriction, self.certifier)
        holds = reduced_claims_hold(form, answer, steps, self.tol, restricted)
        is_point = claimed == Status.OPTIMAL
        if not self.is_own_side:  # a point may meet tol and yet have the dual's value, across a gap
            is_ordinary &= np.where(is_point, holds, claimed == Status.INFEASIBLE)
        reduced = np.where(is_point, Status.OPTIMAL_REDUCED, Status.INFEASIBLE_REDUCED)
        status = np.select([is_ordinary, holds], [claimed, reduced], Status.STALLED)
        steps[is_ordinary | ~holds] = ""
        report = self.certifier.report(form, answer, self.options.matrices)
        result = result_of(form, status, report, on_face.iterations, on_face.backend)
        return replace(result, history=on_face.history, steps=steps)

    def _best_completion(self, answer: Answer) -> Answer:
        """Returns the smallest completion that is well within tol, or else the most accurate."""
        best, least = answer, self._worst_error(answer)
        aim = COMPLETION_SHARE * self.tol
        decade, decades = 0, math.ceil(math.log10(aim / np.finfo(float).eps))
        is_short = least > aim
        while decade < decades and is_short.any():
            candidate = self.reduction.completed(answer, 10.0**decade)
            worst = self._worst_error(candidate)
            is_better = is_short & (worst < least)
            # Within tol, an error that has stopped falling is that of the solve on the face.
            is_short &= (worst > aim) & ((least > self.tol) | (2 * worst < least))
            best, least = _where(is_better, candidate, best), np.where(is_better, worst, least)
            # At best the error falls as fast as the completion grows, so skip that many decades.
            needed = np.where(is_better, worst / aim, 1.0)[is_short].min(initial=np.inf)
            decade += max(1, int(min(math.log10(needed), decades - 1 - decade)))
        return best

    def _worst_error(self, answer: Answer) -> np.ndarray:
        errors = self.certifier.report(self.form, answer, matrices=False).errors
        return np.asarray(abs(to_host(errors)).max(axis=1))


def _where(chosen: np.ndarray, first: Answer, second: Answer) -> Answer:
    """Picks, problem by problem, from two answers that have the same statuses."""
    if chosen.all() or not chosen.any():
        return first if chosen.all() else second
    backend = backend_for(first.x)
    mask = backend.upload(chosen[:, None])
    return Answer(first.status, *backend.select(mask, first[1:], second[1:]))


def _answer(result: Result, form: Form) -> Answer:
    """Turns a result into an answer, with ordinary statuses and 0 for a ray's unused side."""
    claimed, words = np.full(form.size, Status.STALLED), ordinary(result.status)
    for claim in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED):
        claimed[words == WORDS[claim]] = claim
    vector, blocks, multipliers = (getattr(result, name) for name in field_names(form))
    xp, arrays = namespace_of(vector), (vector, tuple(blocks), multipliers)
    return Answer(claimed, None, *map_arrays(lambda a: xp.where(xp.isfinite(a), a, 0.0), arrays))
