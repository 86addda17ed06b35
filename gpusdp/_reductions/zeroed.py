"""Problems with the costs or the constants set to 0, which rules out the rays of one side."""

import numpy as np

from gpusdp._problem.coefficients import nonzero_anywhere
from gpusdp._problem.form import Form


def has_no_constants(form: Form) -> bool:
    """Whether A0 and f, or C and g, are 0 in every problem."""
    arrays = [(block.constant, block.ndim) for block in form.blocks]
    arrays += [] if form.f is None else [(form.f, 1)]
    return not any(nonzero_anywhere(*each).any() for each in arrays)


def has_no_vector(form: Form) -> bool:
    """Whether c, or b, is 0 in every problem."""
    return not nonzero_anywhere(form.c, 1).any()


def without_vector(form: Form) -> Form:
    """Returns the problem with c, or b, set to 0."""
    return form._replace(c=np.zeros(form.n))


def without_constants(form: Form) -> Form:
    """Returns the problem with A0 and f, or C and g, set to 0."""
    blocks = tuple(b._replace(constant=np.zeros(b.shape, b.dtype)) for b in form.blocks)
    return form._replace(blocks=blocks, f=None if form.f is None else np.zeros(form.f.shape[-1]))


def without_objective(form: Form) -> Form:
    """Returns the problem of finding any feasible point."""
    return without_constants(form) if form.standard else without_vector(form)
