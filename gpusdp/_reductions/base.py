"""The one form of a reduction."""

from collections.abc import Sequence
from typing import Any

from gpusdp._problem.answer import Answer, Cotangent, Record, Start


class Reduction:
    """Made from a chunk of problems, it poses an equivalent one, and knows the way back.

    Nothing relies on its being right: the answer is judged after it has been undone.
    """

    reduced: Any

    def carry(self, start: Start) -> Start:
        """A guide for the original problem, as one for the reduced."""
        return start

    def restore(self, answer: Answer) -> Answer:
        """An answer to the reduced problem, as one to the original."""
        return answer

    def restore_record(self, record: Record, members: Any) -> Record:
        """The same for an iterate that the history keeps, given which members it is of."""
        return record

    def carry_weights(self, weights: Cotangent) -> Cotangent:
        """By default they go as a guide does, which is right if that only moves entries."""
        of_slack, of_dual = (self.carry(Start(weights.x, dual=w)) for w in (weights.S, weights.Z))
        return weights._replace(x=of_slack.x, S=of_slack.dual, Z=of_dual.dual)

    def restore_adjoint(self, adjoint: Answer) -> Answer:
        """The adjoint (u, D, v) of the weights just carried, in the places of (x, Z, y)."""
        return self.restore(adjoint)


class Chain(Reduction):
    """Reductions in turn, each made from the problem that the one before it has left."""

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

    def carry_weights(self, weights: Cotangent) -> Cotangent:
        for step in self.steps:
            weights = step.carry_weights(weights)
        return weights

    def restore_adjoint(self, adjoint: Answer) -> Answer:
        for step in reversed(self.steps):
            adjoint = step.restore_adjoint(adjoint)
        return adjoint
