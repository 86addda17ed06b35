"""Finds the problems of a batch that have a face, in groups that share one."""

from collections.abc import Callable, Iterator

import numpy as np

from gpusdp._backend.threads.blas_threads import blas_threads
from gpusdp._backend.threads.halting import require_time
from gpusdp._faces.proof.constraint_face import ConstraintFace
from gpusdp._faces.proof.face import Face
from gpusdp._faces.proof.fixed_face import FixedFace
from gpusdp._faces.proof.groups import by_face
from gpusdp._faces.proof.slack_face import SlackFace
from gpusdp._problem.form import Form
from gpusdp._problem.placement import backend_of, on_one_device

from .narrowing import narrow_by_constants, narrow_by_constraints, narrow_by_fixed_blocks
from .screening import may_have_constraint_face, may_have_fixed_face, may_have_slack_face

SLAB_NUMBERS = 1 << 22  # how many numbers of data and slack are examined or copied at a time
_SEARCHES: tuple[tuple[type[Face], Callable[..., np.ndarray], Callable[..., bool]], ...] = (
    (ConstraintFace, may_have_constraint_face, narrow_by_constraints),
    (FixedFace, may_have_fixed_face, narrow_by_fixed_blocks),
    (SlackFace, may_have_slack_face, narrow_by_constants),
)


def slabs(form: Form) -> Iterator[slice]:
    """Cuts the batch into slices of about SLAB_NUMBERS numbers."""
    width = max(1, SLAB_NUMBERS // (form.batched_numbers + form.block_entries))
    return (slice(first, first + width) for first in range(0, form.size, width))


def face_groups(form: Form) -> Iterator[tuple[np.ndarray, Face]]:
    """Yields groups of members, each with the face that they share.

    A problem gets the first face that is found, and the side that the caller posed is searched
    first.
    """
    searches = sorted(_SEARCHES, key=lambda search: search[0].is_of_slack == form.standard)
    for slab in slabs(form):
        require_time()
        some = form if slab.stop >= form.size and not slab.start else form.members(slab)
        is_left = np.ones(some.size, bool)
        for kind, may_have_face, narrow in searches:
            if len(members := np.flatnonzero(is_left & may_have_face(some))):
                # Any BLAS threads woken here would keep spinning during the solve that follows.
                with backend_of(some := on_one_device(some)).activated(), blas_threads(1):
                    groups = by_face(some, members, kind, narrow)
                for group, face in groups:
                    is_left[group] = False
                    yield slab.start + group, face
