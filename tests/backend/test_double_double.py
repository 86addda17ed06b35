"""Each double-double operation against exact rational arithmetic, in every build."""

import decimal
import math
import operator
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from gpusdp._backend.precision import DOUBLE_DOUBLE

UNIT = Fraction(1, 2**106)  # the square of double's unit roundoff
exactly = np.vectorize(Fraction, otypes=[object])


@pytest.fixture
def extended(kernels):
    return kernels.with_precision(DOUBLE_DOUBLE, 2)


def numbers(rng, *shape, decades=0):
    """Pairs (high, low) that use all their digits."""
    high = rng.standard_normal(shape) * 10 ** rng.uniform(-decades, decades, shape)
    return high, np.spacing(high) * rng.uniform(-0.5, 0.5, shape)


def value(pair):
    return exactly(pair[0]) + exactly(pair[1])


def computed(backend, function, *pairs):
    """Applies `function` to the pairs, with no rounding to double on the way in or out."""

    def program(backend, *given):
        return backend.pack_exact(function(backend, *map(backend.unpack_exact, given)))

    uploaded = [tuple(map(backend.upload, pair)) for pair in pairs]
    return tuple(map(backend.download, backend.call(program, *uploaded)))


def found(backend, function, *pairs):
    return value(computed(backend, function, *pairs))


def assert_within(units, found, wanted, size=None):
    assert (abs(found - wanted) <= units * UNIT * (abs(wanted) if size is None else size)).all()


@pytest.mark.parametrize(
    ("operation", "units"),
    [(operator.add, 3), (operator.sub, 3), (operator.mul, 7), (operator.truediv, 15)],
)
def test_arithmetic_meets_its_published_bound(extended, operation, units):
    """The bounds are those of Joldes, Muller and Popescu (2017)."""
    rng = np.random.default_rng(0)
    a, b = numbers(rng, 19, 30, decades=40), numbers(rng, 19, 30, decades=40)
    opposite, same = ((sign * a[0], a[1] * rng.uniform(-1, 1, a[1].shape)) for sign in (-1, 1))
    for other in (b, numbers(rng, 19, 30), opposite, same):
        result = found(extended, lambda _, x, y: operation(x, y), a, other)
        assert_within(units, result, operation(value(a), value(other)))


def test_roots_and_signs(extended):
    a = numbers(np.random.default_rng(1), 11, 40, decades=60)
    root = found(extended, lambda on, x: on.xp.sqrt(on.xp.abs(x)), a)
    assert_within(10, root * root, abs(value(a)))
    assert (found(extended, lambda _, x: -x, a) == -value(a)).all()


def test_logarithms_have_all_their_digits(extended):
    high, _ = numbers(np.random.default_rng(1), 3, 20, decades=280)
    high[0] = np.linspace(0.6, 1.6, 20)
    a = abs(high), np.spacing(abs(high)) * 0.3
    with decimal.localcontext(prec=50):
        logarithm = np.vectorize(lambda p, q: Fraction((Decimal(p) + Decimal(q)).ln()), "O")
        wanted = logarithm(*a)
    assert_within(20, found(extended, lambda on, x: on.xp.log(x), a), wanted, 1 + abs(wanted))
    odd = np.array([[0, -1, np.inf, np.nan]]), np.zeros((1, 4))
    high, _ = computed(extended, lambda on, x: on.xp.log(x), odd)
    np.testing.assert_array_equal(high, [[-np.inf, np.nan, np.inf, np.nan]])


@pytest.mark.parametrize("relation", [operator.lt, operator.le, operator.eq, operator.gt])
def test_comparisons_see_the_low_part(extended, relation):
    rng = np.random.default_rng(2)
    a = numbers(rng, 9, 20)
    b = a[0], a[1] * rng.choice([0.5, 1, -1], a[1].shape)
    chosen = found(extended, lambda on, x, y: on.xp.where(relation(x, y), x, -x), a, b)
    assert (chosen == np.where(relation(value(a), value(b)), value(a), -value(a))).all()
    larger = found(extended, lambda on, x, y: on.xp.maximum(x, y), a, b)
    assert (larger == np.maximum(value(a), value(b))).all()


@pytest.mark.parametrize("operation", [operator.add, operator.mul, operator.truediv])
def test_zeros_infinities_and_nan_behave_as_in_double(extended, operation):
    special = np.array([0.0, 2, -4, math.inf, -math.inf, math.nan])
    a, b = (np.ascontiguousarray(each) for each in np.meshgrid(special, special))
    zero = np.zeros_like(a)
    high, _ = computed(extended, lambda _, x, y: operation(x, y), (a, zero), (b, zero))
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(high, operation(a, b))
        root, _ = computed(extended, lambda on, x: on.xp.sqrt(x), (np.abs(a) ** 2, zero))
    np.testing.assert_array_equal(root, np.abs(a))


@pytest.mark.parametrize("order", [1, 2, 3, 5, 9, 21])
def test_products_factors_and_inverses(extended, order):
    rng = np.random.default_rng(order)
    a, b = numbers(rng, 2, 1, order, order), numbers(rng, 2, 1, order, order)
    product = found(extended, lambda on, x, y: on.multiply(x, y), a, b)
    assert_within(10 * order, product, value(a) @ value(b), abs(value(a)) @ abs(value(b)))

    definite = a[0] + a[0].mT + 4 * order * np.eye(order), (a[1] + a[1].mT) / 1e3
    lower = computed(extended, lambda on, x: on.cholesky(x), definite)
    factor = np.tril(value(lower))
    assert_within(20 * order, factor @ factor.mT, value(definite), 4 * order)
    inverse = np.tril(found(extended, lambda on, x: on.invert_lower(x), lower))
    assert_within(20 * order, inverse @ factor, exactly(np.eye(order)), 1)
