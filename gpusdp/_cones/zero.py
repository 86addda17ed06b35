"""The cone {0}, whose dual is free. It states equalities as rows like any others.

It has no interior, so no method ever meets it.
"""

from .._engine.trees import Array
from .nonnegative import Nonnegative


class Zero(Nonnegative):
    """Its rows take their units as those of inequalities do."""

    def violation(self, element: Array) -> Array:
        return self.xp.sqrt(self.backend.dot(element, element))

    def dual_violation(self, element: Array) -> Array:
        return self.backend.constant(0)
