"""The interface of a presolve step, and a chain of such steps."""

from collections.abc import Sequence
from typing import Any

from gpusdp._problem.answer import Answer, Cotangent, Record, Start


class Reduction:
    """One presolve step: `reduced` is an equivalent chunk, and `restore` is the postsolve.

    No claim relies on a reduction being correct, since the final check runs after the postsolve.
    """

    reduced: Any

    def carry(self, start: Start) -> Start:
        """Maps a start for the original problem to one for the reduced problem."""
        return start

    def restore(self, answer: Answer) -> Answer:
        """Maps an answer to the reduced problem back to the original problem."""
        return answer

    def restore_record(self, record: Record, members: Any) -> Record:
        """Maps an iterate of the history back. `members` are the problems that it belongs to."""
        return record

    def carry_cotangent(self, weights: Cotangent) -> Cotangent:
        """Maps a gradient's weights to the reduced problem.

        The default treats them like a start, which is correct if `carry` only moves entries.
        """
        of_slack, of_dual = (self.carry(Start(weights.x, dual=w)) for w in (weights.S, weights.Z))
        return weights._replace(x=of_slack.x, S=of_slack.dual, Z=of_dual.dual)

    def restore_adjoint(self, adjoint: Answer) -> Answer:
        """Maps back the adjoint (u, D, v) of the last weights carried, stored as (x, Z, y)."""
        return self.restore(adjoint)


class Chain(Reduction):
    """A sequence of reductions, each applied to the result of the one before."""

    def __init__(self, steps: Sequence[Reduction]) -> None:
        self.steps, self.reduced = steps, steps[-1].reduced

    def carry(self, start: Start) -> Start:
        for step in self.steps:
            start = step.carry(start)
        return start

    def restore(self, answer: Answer) -> Answer:
        for step in reversed(self.steps):
            answer = step.restore(answer)
        return answer

    def restore_record(self, record: Record, members: Any) -> Record:
        for step in reversed(self.steps):
            record = step.restore_record(record, members)
        return record

    def carry_cotangent(self, weights: Cotangent) -> Cotangent:
        for step in self.steps:
            weights = step.carry_cotangent(weights)
        return weights

    def restore_adjoint(self, adjoint: Answer) -> Answer:
        for step in reversed(self.steps):
            adjoint = step.restore_adjoint(adjoint)
        return adjoint
