"""Solves one chunk of a batch, from the caller's arrays to a result."""

import numpy as np

from .._certify.errors import Equalities, Verdict, slack_violation, verify
from .._cones.stacks import Blocks
from .._engine.trees import Array
from .._methods import driver
from .._methods.driver import Answer, Rules
from .._model.model import Data
from .._problem.form import Form
from .._problem.result import Result
from .._problem.status import Outcome, status_names
from .._reductions.equalities import eliminate, solve_equalities
from .._reductions.stacking import Assembler
from .options import Options
from .plan import Plan
from .reporting import Journal


class ChunkSolver:
    """Holds what the chunks of one batch share."""

    def __init__(self, form: Form, plan: Plan, options: Options) -> None:
        self.form, self.backend, self.options = form, plan.backend, options
        self.assembler = Assembler(plan.backend, form, plan.groups)
        self.rules = Rules(options.method, float(options.tol) * options.aim, options.max_iterations)
        self._elimination = None
        if form.E is not None and form.E.ndim == 2:
            self._elimination = eliminate(self.backend, self.assembler.load(form.E, 2, slice(None)))

    def solve(self, chunk: slice) -> Result:
        size, options = chunk.stop - chunk.start, self.options
        data, equalities = self._load(chunk)
        logged = options.verbose and self.form.batch is None
        journal = Journal(size, self.form.standard, logged) if options.history or logged else None
        answer = self._run(data, size, self.rules, journal)
        answer = self._retry(data, size, answer, journal)
        answer = self._confirm_unbounded(data, size, answer)
        if equalities is not None:
            answer = self._mark_contradictions(answer, equalities.contradiction)
        data = data._replace(start=None, weights=None)
        verdict = self.backend.call(
            verify, data, equalities, answer, float(options.tol), options.matrices
        )
        history = journal.history() if journal and options.history else None
        return self._result(verdict, answer.iterations, size, history)

    def _load(self, chunk: slice) -> tuple[Data, Equalities | None]:
        form, load = self.form, self.assembler.load
        data = self.assembler.data(chunk)
        if form.start is not None:
            data = data._replace(start=load(form.start, 1, chunk))
        if form.weights is not None:
            data = data._replace(weights=self.assembler.per_block(load(form.weights, 1, chunk)))
        if form.E is None:
            return data, None
        elimination = self._elimination or eliminate(self.backend, load(form.E, 2, chunk))
        f = load(form.f, 1, chunk)
        origin, contradiction = solve_equalities(self.backend, elimination, f)
        equalities = Equalities(elimination.E, f, elimination.inverse, contradiction)
        return data._replace(basis=elimination.basis, origin=origin), equalities

    def _run(self, data: Data, size: int, rules: Rules, observer: driver.Observer | None) -> Answer:
        timed = self.options.time_limit is not None
        expired = (lambda: self.options.seconds_left() == 0) if timed else None
        return driver.run(self.backend, data, size, rules, expired, observer)

    def _members(self, answer: Answer, size: int, outcome: Outcome) -> np.ndarray:
        outcomes = np.broadcast_to(self.backend.download(answer.outcome)[:, 0], size)
        return np.flatnonzero(outcomes == outcome)

    def _retry(self, data: Data, size: int, answer: Answer, journal: Journal | None) -> Answer:
        """Gives the fallback the problems that stalled infeasible, and keeps the better answer."""
        backend, method = self.backend, self.rules.method._fallback()
        members = self._members(answer, size, Outcome.STALLED)
        if method is None or not len(members):
            return answer
        violation = backend.call(slack_violation, *backend.take((data, answer), members))
        members = members[
            np.broadcast_to(backend.download(violation)[:, 0], len(members)) > self.options.tol
        ]
        if not len(members):
            return answer
        part, old = backend.take((data, answer), members)
        observer = journal.of_subset(members) if journal else None
        rules = self.rules._replace(method=method)
        new = self._run(part._replace(spent=old.iterations), len(members), rules, observer)
        solved = new.outcome == float(Outcome.OPTIMAL)
        closer = (new.outcome > float(Outcome.PRIMAL_RAY)) & (new.error < old.error)
        better = backend.select(solved | closer, new, old)._replace(iterations=new.iterations)
        return driver.gather(backend, [(np.arange(size), answer), (members, better)])

    def _confirm_unbounded(self, data: Data, size: int, answer: Answer) -> Answer:
        """An improving ray shows unboundedness only if the problem, as posed, is also feasible."""
        backend, xp = self.backend, self.backend.xp
        ray, opposite = Outcome.PRIMAL_RAY, Outcome.DUAL_RAY
        if self.form.standard:
            ray, opposite = opposite, ray
        members = self._members(answer, size, ray)
        if not len(members):
            return answer
        part, old = backend.take((data, answer), members)
        if self.form.standard:  # minimise the trace of X
            origin = None if part.origin is None else part.origin * 0
            traces = Blocks(stack * 0 + backend.identity(stack) for stack in part.A0)
            part = part._replace(A0=traces, origin=origin, start=None)
        else:
            part = part._replace(c=part.c * 0)
        new = self._run(part, len(members), self.rules, None)
        new = self._retry(part, len(members), new, None)
        feasible = new.outcome == float(Outcome.OPTIMAL)
        settled = backend.select(feasible, old, new)._replace(
            iterations=old.iterations + new.iterations,
            error=xp.where(new.outcome == float(opposite), new.error, np.inf),
        )
        return driver.gather(backend, [(np.arange(size), answer), (members, settled)])

    def _mark_contradictions(self, answer: Answer, contradiction: Array) -> Answer:
        backend = self.backend
        contradicts = backend.dot(contradiction, contradiction) > 0
        if self.form.standard:
            # Here this is an improving ray, which needs a feasible point as any other does.
            contradicts = contradicts & (answer.outcome <= float(Outcome.DUAL_RAY))
        ray = backend.constant(Outcome.DUAL_RAY), Blocks(map(backend.xp.zeros_like, answer.Z))
        outcome, Z = backend.select(contradicts, ray, (answer.outcome, answer.Z))
        return answer._replace(outcome=outcome, Z=Z)

    def _result(
        self, verdict: Verdict, iterations: Array, size: int, history: dict | None
    ) -> Result:
        backend, xp = self.backend, self.backend.xp

        def numbers(column: Array) -> Array:
            return backend.spread(column, size)[:, 0]

        def blocks(stacks: Blocks | None) -> list[Array] | None:
            if stacks is None:
                return None
            return [backend.spread(block, size) for block in self.assembler.restore(stacks)]

        x, y = (
            backend.spread(verdict.x, size),
            None if verdict.y is None else backend.spread(verdict.y, size),
        )
        primal, dual, Z = numbers(verdict.primal), numbers(verdict.dual), blocks(verdict.Z)
        if self.form.standard:
            posed = {"objective": -dual, "dual_objective": -primal, "X": Z, "y": -x, "u": y}
        else:
            posed = {"objective": primal, "dual_objective": dual, "x": x, "Z": Z, "y": y}
        return Result(
            status=status_names(backend.download(numbers(verdict.outcome)), self.form.standard),
            iterations=xp.astype(numbers(iterations), xp.int64),
            errors=backend.spread(verdict.errors, size),
            backend=backend.name,
            S=blocks(verdict.S),
            history=history,
            **posed,
        )
