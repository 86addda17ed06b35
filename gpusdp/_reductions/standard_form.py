"""A standard-form problem is the dual of an LMI problem, which is solved in its place.

    minimise C.X + g.u  with  A*(X) + F u = b      is dual to
    minimise b.x        with  C + A(x) >= 0 and F'x = -g,

and then X is Z, u is the equalities' multiplier, and y is -x. The LMI's cones are the duals of X's.
"""

from typing import Any

import numpy as np

from gpusdp._backend.arrays import device_context, kind_of, transposed
from gpusdp._problem.answer import Answer, Record, Start
from gpusdp._problem.form import Form
from gpusdp._problem.status import Status

from .base import Reduction


def as_lmi(form: Form) -> Form:
    """Returns the LMI problem dual to a standard-form one, or an LMI problem unchanged."""
    if not form.standard:
        return form
    if form.E is not None:
        g: Any = form.f
        with device_context(g):
            form = form._replace(E=transposed(form.E), f=-(g if kind_of(g) == "f" else g * 1.0))
    blocks = (b if b.cone.is_symmetric else b._replace(cone=b.cone.dual()) for b in form.blocks)
    return form._replace(blocks=tuple(blocks), standard=False)


class StandardForm(Reduction):
    def __init__(self, form: Form) -> None:
        self.reduced = as_lmi(form)

    def carry(self, start: Start) -> Start:
        return start if start.x is None else start._replace(x=-start.x)

    def restore(self, answer: Answer) -> Answer:
        """Swaps INFEASIBLE and UNBOUNDED: one side's certificate is the other's improving ray."""
        status = np.where(answer.status == Status.INFEASIBLE, Status.UNBOUNDED, answer.status)
        status = np.where(answer.status == Status.UNBOUNDED, Status.INFEASIBLE, status)
        return answer._replace(status=status, x=-answer.x)

    def restore_record(self, record: Record, members: Any) -> Record:
        swapped = {
            "y": -record["x"],
            "objective": -record["dual_objective"],
            "dual_objective": -record["objective"],
            "primal_residual": record["dual_residual"],
            "dual_residual": record["primal_residual"],
        }
        return {name: values for name, values in record.items() if name != "x"} | swapped
