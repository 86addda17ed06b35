"""Builds the `Model` that the drivers iterate on, for tests of their single steps."""

import numpy as np

from gpusdp._backend.portable.backend import PortableBackend
from gpusdp._reductions.structure import Structure


def model_of(problem):
    """Returns the model of one problem with one block."""
    backend, form = PortableBackend(np, "numpy", "cpu"), problem._form
    with np.errstate(all="ignore"):
        return Structure(form).reduce(form, backend).reduced.bind(backend)
