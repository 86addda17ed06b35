"""Gives a problem its scales. The data stays as it is, so there is nothing to undo."""

from .._engine.portable.backend import Backend
from .._model.model import Data
from .._model.scales import find_scales
from .base import Reduction


class Equilibration(Reduction):
    def __init__(self, data: Data, size: int, backend: Backend, other_guess: bool) -> None:
        self.reduced = data._replace(scales=find_scales(backend, data, size, other_guess)[0])
