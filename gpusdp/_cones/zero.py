"""The cone {0}, whose dual cone is the whole space. It turns equalities into ordinary rows.

It has no interior, so the equalities are removed before a driver sees the problem.
"""

from gpusdp._backend.trees import Array

from .nonnegative import Nonnegative


class Zero(Nonnegative):
    """Equality rows, which inherit the rules for units from inequality rows."""

    def violation(self, element: Array) -> Array:
        return self.xp.sqrt(self.backend.dot(element, element))

    def sized_violation(self, element: Array, sizes: Array, is_dual: bool) -> Array:
        if is_dual:
            return self.dual_violation(element)
        return self.backend.largest_modulus(element[..., 0] / sizes)

    def dual_violation(self, element: Array) -> Array:
        return self.backend.constant(0)
