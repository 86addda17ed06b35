"""The number formats in which a backend can compute."""

from typing import NamedTuple


class Precision(NamedTuple):
    """The arithmetic inside a `Backend.call`. The arrays outside a call are always double."""

    name: str  # as the option `precision` spells it
    size: int  # bytes of one real number
    rounding: float  # the relative error of one operation
    header: str  # the file under kernels/ that defines this arithmetic

    @property
    def has_low_part(self) -> bool:
        """Whether a number has digits beyond a double's, which must be kept between two calls."""
        return self.size > DOUBLE.size


DOUBLE = Precision("double", 8, 1e-16, "arithmetic/double.h")
DOUBLE_DOUBLE = Precision("double-double", 16, 1e-32, "arithmetic/double_double.h")
# The CPU's extension module numbers the precisions in this order.
PRECISIONS = DOUBLE, DOUBLE_DOUBLE
