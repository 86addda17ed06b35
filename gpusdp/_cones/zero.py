"""The cone {0}, whose dual is free. It states equalities as rows like any others.

It has no interior, so no method ever meets it.
"""

from gpusdp._backend.trees import Array

from .nonnegative import Nonnegative


class Zero(Nonnegative):
    """Its rows take their units as those of inequalities do."""

    def violation(self, element: Array) -> Array:
        return self.xp.sqrt(self.backend.dot(element, element))

    def sized_violation(self, element: Array, sizes: Array, is_dual: bool) -> Array:
        if is_dual:
            return self.dual_violation(element)
        return self.backend.largest_modulus(element[..., 0] / sizes)

    def dual_violation(self, element: Array) -> Array:
        return self.backend.constant(0)
