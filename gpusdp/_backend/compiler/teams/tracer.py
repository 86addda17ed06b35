"""The tracer for a GPU."""

from .dense import TeamDense
from .sparse import TeamSparse


class TeamTracer(TeamDense, TeamSparse):
    """Records each operation of `Backend` in the instructions of kernels/cuda/."""
