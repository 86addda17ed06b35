"""Holds every cone in `CONE_CLASSES` to the identities of its barrier F.

To add a cone, give it an entry in `BARRIERS`: F in plain NumPy, and a sampler of interior points.
The tests take every derivative from F by finite differences, and use no formula of the solver's.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest

from gpusdp._backend.interface import LEAST_NEGATIVITY
from gpusdp._backend.portable.backend import PortableBackend
from gpusdp._backend.sparse.pattern import Pattern
from gpusdp._cones.base import Cone, Pair
from gpusdp._cones.directions import DIRECTIONS
from gpusdp._cones.rotated import RotatedCone
from gpusdp._cones.semidefinite import DERIVATIVES
from gpusdp._cones.table import CONE_CLASSES, cone_class, cone_factory
from gpusdp._cones.zero import Zero
from gpusdp._model.operators import DenseData, SparseData
from gpusdp._problem.cone_types import (
    EXPONENTIAL,
    NONNEGATIVE,
    SEMIDEFINITE,
    ConeType,
    SecondOrderCone,
)

pytestmark = pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")  # NaN means outside


class Barrier(NamedTuple):
    """One cone. Its points are vectors or matrices, with any number of leading axes."""

    cone: ConeType
    value: Callable  # F at each point; NaN outside the interior
    interior: Callable  # given a generator and the leading axes, returns random interior points


def log(numbers):
    return np.log(np.where(numbers > 0, numbers, np.nan))


def log_det(S):
    return -log(np.linalg.eigvalsh(S)).sum(axis=-1)


def definite(rng, lead, imaginary=0):
    root = rng.standard_normal((*lead, 3, 3)) + imaginary * rng.standard_normal((*lead, 3, 3))
    return root @ root.mT.conj() / 3 + 0.5 * np.eye(3)


def log_radius(s):
    tail = np.linalg.norm(s[..., 1:], axis=-1)
    return -log(s[..., 0] - tail) - log(s[..., 0] + tail)


def in_second_order(rng, lead, length):
    s = rng.standard_normal((*lead, length))
    s[..., 0] = np.linalg.norm(s[..., 1:], axis=-1) + rng.uniform(0.5, 2, lead)
    return s


def log_margin(s):
    x, y, z = np.moveaxis(s, -1, 0)
    return -log(y * (log(z) - log(y)) - x) - log(y) - log(z)


def in_exponential(rng, lead):
    y, z, margin = rng.uniform(0.5, 2, (3, *lead))
    return np.stack([y * np.log(z / y) - margin, y, z], axis=-1)


FROM_DUAL = np.array([[1.0, -1, 0], [-1, 0, 0], [0, 0, 1]])  # the dual exponential cone, onto it
BARRIERS = {
    "nonnegative": Barrier(
        NONNEGATIVE, lambda s: -log(s[..., 0]), lambda rng, lead: rng.uniform(0.5, 2, (*lead, 1))
    ),
    "semidefinite": Barrier(SEMIDEFINITE, log_det, definite),
    "complex": Barrier(SEMIDEFINITE, log_det, lambda *given: definite(*given, imaginary=1j)),
    "second-order": Barrier(SecondOrderCone(4), log_radius, lambda *g: in_second_order(*g, 4)),
    "second-order-2": Barrier(SecondOrderCone(2), log_radius, lambda *g: in_second_order(*g, 2)),
    "exponential": Barrier(EXPONENTIAL, log_margin, in_exponential),
    "dual-exponential": Barrier(
        EXPONENTIAL.dual(),
        lambda s: log_margin(s @ FROM_DUAL),
        lambda *given: in_exponential(*given) @ np.linalg.inv(FROM_DUAL),
    ),
}
ONLY_FOR_THE_FINAL_CHECK = {RotatedCone}  # these need a test of membership, and no barrier

BACKEND = PortableBackend(np, "numpy", "cpu")
BATCH, COUNT, VARIABLES = 20, 2, 5  # problems, cones in each, and constraint matrices
STEP = 2e-3  # balances rounding and truncation in a third derivative, at about 1e-6
STENCIL = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}  # a first derivative, to fourth order


class Case:
    """A stack of one kind of cone, a random interior point S, and the derivatives of F there.

    Arrays have the solver's layout: (B, k, m, m), or (B, k length, 1, 1) for vectors.
    """

    def __init__(self, name):
        self.barrier, self.rng = BARRIERS[name], np.random.default_rng(0)
        self.kind = self.barrier.cone
        self.shape = self.barrier.interior(self.rng, ()).shape  # of one cone's point
        self.S, self.mu = self.interior(), self.rng.uniform(0.1, 10, (BATCH, 1))
        self.cone = cone_factory(self.kind)(BACKEND, self.S)

    def element(self, points):
        return points if self.kind.ndim == 2 else points.reshape(len(points), -1, 1, 1)

    def points(self, element):
        return element.reshape(len(element), COUNT, *self.shape)

    def interior(self):
        return self.element(self.barrier.interior(self.rng, (BATCH, COUNT)))

    def change(self):
        real, imaginary = self.rng.standard_normal((2, *self.S.shape))
        return hermitian(real + 1j * imaginary if np.iscomplexobj(self.S) else real)

    def is_inside(self, element, dual=False):
        """Whether all the cones of each problem hold the element in their interior."""
        kind = self.kind.dual() if dual else self.kind
        barrier = next(each for each in (self.barrier, *BARRIERS.values()) if each.cone == kind)
        return np.isfinite(barrier.value(self.points(element))).all(axis=1)

    def derivative(self, at, *changes):
        """Returns F'(at), F''(at)[change] or F'''(at)[change, change], as an element."""

        def along(point, directions):
            if not directions:
                return self.barrier.value(point)
            first, *rest = directions
            terms = (w * along(point + k * STEP * first, rest) for k, w in STENCIL.items())
            return sum(terms) / STEP

        units = np.eye(np.prod(self.shape)).reshape(-1, *self.shape)
        units = np.concatenate([units, 1j * units]) if np.iscomplexobj(at) else units
        basis = (hermitian(units) if self.kind.ndim == 2 else units)[:, None, None]
        slopes = along(self.points(at), [basis, *map(self.points, changes)])
        return self.element(np.einsum("ibk,i...->bk...", slopes, units))

    def on_path(self):
        """Returns the dual point that is central with S, at mu."""
        return -self.derivative(self.S) * self.mu[..., None, None]

    def scaling(self, direction, Z):
        pair = Pair(self.S, Z, self.cone.factor(self.S), self.cone.dual_factor(Z))
        return self.cone.scaling(direction, pair)

    def geometry(self):
        return self.cone.geometry(self.S, self.cone.factor(self.S))

    def constraints(self, is_sparse):
        """Returns random constraint matrices with some zeros, and their operator."""
        A = np.stack([self.change() for _ in range(VARIABLES)], axis=1)
        is_kept = np.triu(self.rng.random(A.shape[1:]) < 0.6)
        A, places = A * (is_kept | is_kept.mT), np.nonzero(is_kept)
        if not is_sparse:
            return A, DenseData(BACKEND.merge_dense([A])).bind(BACKEND)
        pattern = Pattern(A.shape[1:4], places)
        return A, SparseData.from_entries(BACKEND, pattern, A[:, is_kept]).bind(BACKEND)


def hermitian(matrices):
    return (matrices + matrices.mT.conj()) / 2


def dot(a, b):
    return (a.conj() * b).real.sum(axis=(1, 2, 3))


def pairings(A, apply):
    """Returns the matrix of A_i . apply(A_j) for each problem."""
    images = np.stack([apply(A[:, j]) for j in range(A.shape[1])], axis=1)
    return np.einsum("bikrc,bjkrc->bij", A.conj(), images).real


def assert_close(found, expected, tol=1e-7):
    """Compares each problem's array relative to its largest entry."""
    assert found.shape == expected.shape
    size = abs(expected).max(axis=tuple(range(1, expected.ndim)), keepdims=True)
    np.testing.assert_allclose(found / size, expected / size, rtol=0, atol=tol, equal_nan=False)


def directions_of(name):
    """Only a cone of matrices has a choice of search direction."""
    return [*DIRECTIONS] if BARRIERS[name].cone.ndim == 2 else ["hkm"]


every_cone = pytest.mark.parametrize("name", BARRIERS)
every_scaling = pytest.mark.parametrize(
    ("name", "direction"), [(name, each) for name in BARRIERS for each in directions_of(name)]
)
every_geometry = pytest.mark.parametrize(  # SDP-CUT takes only the cones that have a `Geometry`
    "name", [n for n, b in BARRIERS.items() if cone_class(b.cone).geometry is not Cone.geometry]
)
both_storages = pytest.mark.parametrize("is_sparse", [False, True], ids=["dense", "sparse"])


@pytest.mark.parametrize("kind", CONE_CLASSES, ids=lambda kind: kind.__name__)
def test_every_cone_in_the_table_has_an_entry(kind):
    tested = {type(barrier.cone) for barrier in BARRIERS.values()} | ONLY_FOR_THE_FINAL_CHECK
    assert kind in tested, (
        f"{kind.__name__} is in CONE_CLASSES, but its barrier is untested. Add an entry to "
        "BARRIERS in this file, with the barrier in NumPy and a sampler of interior points."
    )


@every_cone
def test_the_identity_is_central(name):
    case = Case(name)
    identity = case.cone.identity()
    assert_close(-case.derivative(identity), identity)
    np.testing.assert_allclose(dot(identity, identity), case.cone.degree)


@every_scaling
def test_the_gradient(name, direction):
    case = Case(name)
    inverse = case.scaling(direction, -case.derivative(case.interior())).slack_inverse
    assert_close(inverse, -case.derivative(case.S))
    np.testing.assert_allclose(dot(inverse, case.S), case.cone.degree)  # logarithmic homogeneity
    assert case.is_inside(inverse, dual=True).all()


@every_geometry
def test_the_geometry_has_the_gradient_and_the_hessian(name):
    case = Case(name)
    geometry, change = case.geometry(), case.change()
    assert_close(geometry.inverse, -case.derivative(case.S))
    assert_close(geometry.curvature(change), case.derivative(case.S, change))
    assert_close(geometry.curvature(case.S), geometry.inverse, 1e-12)
    whitened = geometry.whitened(change)
    np.testing.assert_allclose(dot(whitened, whitened), dot(change, geometry.curvature(change)))
    assert_close(geometry.whitened(case.S), case.cone.identity() + 0 * case.S, 1e-12)
    half_logs = case.cone.half_log_rows(case.cone.factor(case.S)).real.sum(axis=(1, 2))
    np.testing.assert_allclose(-2 * half_logs, case.barrier.value(case.points(case.S)).sum(axis=1))


@every_scaling
def test_on_the_path_the_response_is_mu_times_the_hessian(name, direction):
    case = Case(name)
    change = case.change()
    found = case.scaling(direction, case.on_path()).response(change)
    assert_close(found, case.derivative(case.S, change) * case.mu[..., None, None], 1e-6)


@every_scaling
def test_off_the_path_the_response_meets_both_secant_equations(name, direction):
    """It takes S to Z, and the point whose gradient is -Z to minus the gradient at S."""
    case = Case(name)
    other = case.interior()
    Z = -case.derivative(other)
    scaling = case.scaling(direction, Z)
    assert_close(scaling.response(case.S), Z, 1e-10)
    assert_close(scaling.response(other), scaling.slack_inverse, 1e-6)


@every_scaling
def test_off_the_path_the_response_is_positive_definite(name, direction):
    """AHO's is not symmetric, and is definite only near the path."""
    case = Case(name)
    other = case.interior() + (5 * case.S if direction == "aho" else 0)
    scaling = case.scaling(direction, -case.derivative(other))
    changes = np.stack([case.change() for _ in range(2 * case.S[0].size)], axis=1)
    # An orthonormal basis of the changes' span makes the pairings the response's own matrix.
    squares, vectors = np.linalg.eigh(pairings(changes, lambda change: change))
    rank = (squares[0] > 1e-9).sum()
    weights = (vectors / np.sqrt(abs(squares))[:, None])[..., -rank:]
    basis = np.einsum("bij,bi...->bj...", weights, changes)
    matrix = pairings(basis, scaling.response)
    assert np.linalg.eigvalsh(hermitian(matrix)).min() > 1e-3
    assert_close(pairings(basis, scaling.transposed_response), matrix.mT, 1e-10)


@every_scaling
def test_on_the_path_the_second_order_term_is_the_third_derivative(name, direction):
    """It is -F'''[dS, F''^-1 dZ] / 2. AHO's instead solves Y S + S Y = dZ dS + dS dZ."""
    case = Case(name)
    change, other = case.change(), case.change()
    dual_change = case.derivative(case.S, other)
    found = case.scaling(direction, case.on_path()).second_order(change, dual_change)
    if direction == "aho":
        assert_close(hermitian(found @ case.S), hermitian(dual_change @ change))
    else:
        assert_close(found, -case.derivative(case.S, change, other) / 2, 1e-4)


@every_scaling
def test_off_the_path_the_second_order_term_is_a_product(name, direction):
    """Like S^-1 dS dZ, it gives dZ for dS = S; and in a symmetric cone, the response for dZ = Z."""
    case = Case(name)
    Z, change = -case.derivative(case.interior()), case.change()
    scaling = case.scaling(direction, Z)
    assert_close(scaling.second_order(case.S, change), change)
    if case.kind.is_symmetric:
        assert_close(scaling.second_order(change, Z), scaling.response(change))


@every_scaling
@both_storages
def test_the_schur_share_of_a_scaling(name, direction, is_sparse):
    case = Case(name)
    scaling = case.scaling(direction, -case.derivative(case.interior()))
    A, operator = case.constraints(is_sparse)
    assert_close(scaling.schur_share(operator), pairings(A, scaling.response))


@pytest.mark.parametrize("name", [n for n, b in BARRIERS.items() if b.cone.couples_entries])
def test_a_sparse_system_gets_the_response_as_a_diagonal_and_signed_squares(name):
    case = Case(name)
    scaling, change = case.scaling("hkm", -case.derivative(case.interior())), case.change()
    metric = scaling.schur_share(SimpleNamespace(vector_schur=lambda metric: metric))
    diagonal, vectors = metric.definite()
    found = 0 if diagonal is None else diagonal * change
    for sign, vector in zip(case.cone.rank_one_signs, map(case.points, vectors), strict=True):
        along = (vector * case.points(change)).sum(axis=-1, keepdims=True)
        found = found + sign * case.element(vector * along)
    assert_close(found, scaling.response(change))


@every_geometry
@both_storages
def test_the_schur_share_of_a_geometry(name, is_sparse):
    case = Case(name)
    geometry, (A, operator) = case.geometry(), case.constraints(is_sparse)
    weights = case.rng.uniform(0.5, 2, (BATCH, COUNT)).repeat(case.S.shape[1] // COUNT, axis=1)
    plain = pairings(A, geometry.curvature)
    weighted = pairings(A, lambda a: geometry.curvature(a) * weights[..., None, None])
    for derivatives in DERIVATIVES:
        assert_close(geometry.schur_share(operator, None, derivatives), plain)
        assert_close(geometry.schur_share(operator, weights, derivatives), weighted)


@every_scaling
def test_the_longest_steps_reach_the_boundary(name, direction):
    case = Case(name)
    Z = -case.derivative(case.interior())
    scaling = case.scaling(direction, Z)
    changes = [10 * case.change() - 3 * point for point in (case.S, Z)]
    inverses = scaling.inverse_steps(*changes)
    for dual, point, change, inverse in zip((0, 1), (case.S, Z), changes, inverses, strict=True):
        is_exact = inverse[:, 0] > LEAST_NEGATIVITY * 1.01  # a lower one is only a bound
        step = change / np.maximum(inverse, LEAST_NEGATIVITY)[..., None, None]
        assert is_exact.sum() > BATCH / 2
        assert case.is_inside(point + 0.999 * step, dual)[is_exact].all()
        assert not case.is_inside(point + 1.001 * step, dual)[is_exact].any()
        assert case.is_inside(point + change, dual)[~is_exact].all()
    least = BACKEND.constant(5.0)
    assert_close(scaling.inverse_step(*changes, least), np.maximum(np.maximum(*inverses), least))


@every_cone
@pytest.mark.parametrize("dual", [False, True], ids=["slack", "dual"])
def test_factors_and_violations_agree_with_membership(name, dual):
    case = Case(name)
    cone, centres = case.cone, -case.derivative(case.S) if dual else case.S
    factor, violation = (
        (cone.dual_factor, cone.dual_violation) if dual else (cone.factor, cone.violation)
    )
    seen = set()
    for noise in (0, 0.3, 1, 3):
        element = centres + noise * case.change()
        is_inside = case.is_inside(element, dual)
        np.testing.assert_array_equal(cone.is_factored(factor(element))[:, 0], is_inside)
        np.testing.assert_array_equal(violation(element)[:, 0] == 0, is_inside)
        assert (violation(element) >= 0).all()
        seen |= set(is_inside)
    assert seen == {False, True}


@every_cone
def test_the_distance_from_the_path(name):
    """It is 0 on the path. With Z = mu (-F'(S)) + F''(S) U, its square is U . F''(S) U."""
    case = Case(name)
    change, factor = case.change(), case.cone.factor(case.S)
    assert (abs(case.cone.off_centre(case.S, factor, case.on_path(), case.mu)) < 1e-12).all()
    image = case.derivative(case.S, change)
    found = case.cone.off_centre(case.S, factor, case.on_path() + image, case.mu)
    np.testing.assert_allclose(found[:, 0], dot(change, image), rtol=1e-5)


@pytest.mark.parametrize("length", [2, 3, 5])
def test_membership_of_the_rotated_cone(length):
    points = np.random.default_rng(0).standard_normal((200, COUNT, length))
    points[..., :2] += 1
    a, b, squares = points[..., 0], points[..., 1], (points[..., 2:] ** 2).sum(axis=-1)
    is_inside = ((a >= 0) & (b >= 0) & (2 * a * b >= squares)).all(axis=1)
    element = points.reshape(200, -1, 1, 1)
    cone = cone_factory(RotatedCone(length))(BACKEND, element)
    assert 10 < is_inside.sum() < 190
    for violation in (cone.violation, cone.dual_violation):
        np.testing.assert_array_equal(violation(element)[:, 0] == 0, is_inside)


def test_membership_of_the_zero_cone_and_of_its_free_dual():
    element = np.array([[0.0, 0], [3, -4], [0, 1e-9]])[..., None, None]
    cone, sizes = Zero(BACKEND, element), np.array([[[1.0], [2]]])
    np.testing.assert_allclose(cone.violation(element)[:, 0], [0, 5, 1e-9])
    np.testing.assert_allclose(cone.sized_violation(element, sizes, False)[:, 0], [0, 3, 5e-10])
    assert not cone.dual_violation(element).any()
    assert not cone.sized_violation(element, sizes, True).any()
