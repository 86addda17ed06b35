"""Tracing and linking: programs give what the portable code gives, or are refused."""

import operator
import types

import numpy as np
import pytest

import gpusdp
from gpusdp._backend import kernels as kernel_builds
from gpusdp._backend.compiler import backend as lanes
from gpusdp._backend.compiler.compiler import compile_call
from gpusdp._backend.portable.backend import PortableBackend
from gpusdp._backend.precision import DOUBLE

PORTABLE = PortableBackend(np, "numpy", "cpu")
REFUSALS = TypeError, ValueError, IndexError
SIZE = 37  # more problems than the lane groups that run together hold, and no multiple of a group
SHAPES = [(1,), (3,), (4,), (3, 3), (3, 1), (1, 3), (2, 3, 3), (2, 1, 1)]
NUMBERS = [0.0, 1.0, -1.0, 2, 0.3, 1.5 - 2j]
needs_kernels = pytest.mark.skipif(not kernel_builds.builds(), reason=kernel_builds.NOT_BUILT)


def per_problem(backend, array):
    return backend.total(backend.real(array))


def loop(backend, a, b):
    """A loop that swaps its carry, and whose number of passes differs by problem."""
    carry = a, a * 2.0, backend.xp.abs(per_problem(backend, b))
    first, second, _ = backend.while_loop(
        lambda c: c[2] > 1, lambda c: (c[1], c[0] * 0.5 + c[1] - a, c[2] * 0.4), carry, 4
    )
    return first - second


def retried(backend, a, b):
    def attempt(weight):
        result = backend.select(weight > 0.3, a * 3.0 + a, a)
        return result, weight * backend.xp.abs(per_problem(backend, b)) > 0.7

    return backend.retry(attempt, lambda weight: weight * 0.5, backend.constant(1), 3)


def alternated(backend, a, b):
    def look(seen, state):
        size = backend.xp.abs(per_problem(backend, state[0]) + per_problem(backend, b))
        return size * seen[0] * 0.2, backend.select(size > 1, state[1], seen[1])

    def advance(state):
        return state[0] * 0.7 + state[1], state[1] - a * 0.5

    pair = (backend.constant(1), a * 0.0), (a, a * 2.0)
    return backend.alternate(look, lambda seen: seen[0] > 0.1, advance, pair, 3.0, False)[0][1]


def plain(function):
    return lambda backend, a, b: function(a, b)


# Each takes the backend and two arrays. A smooth result cannot differ by more than rounding.
OPERATIONS = [
    *map(plain, [operator.add, operator.sub, operator.mul] * 3),
    plain(lambda a, b: -a + b * 0.25 - a * 3.0 + b),
    plain(lambda a, b: a * b + a),
    plain(lambda a, b: a - a * b),
    plain(lambda a, b: a.mT),
    plain(lambda a, b: a[..., ::-1]),
    plain(lambda a, b: a[:, :1, ...]),
    plain(lambda a, b: a[..., None]),
    plain(lambda a, b: a[..., -1][..., None]),
    plain(lambda a, b: (a < b) & ~(a <= 0.1)),
    plain(lambda a, b: (a != 0.77) | (a > b)),
    plain(lambda a, b: a**2),
    lambda backend, a, b: a / (backend.squared(b) + 1),
    lambda backend, a, b: 1 / (a * 0.1 + 5),
    lambda backend, a, b: backend.xp.abs(a),
    lambda backend, a, b: backend.xp.sqrt(backend.squared(a) + 1),
    lambda backend, a, b: backend.xp.log(backend.modulus(a) + 1),
    lambda backend, a, b: backend.xp.maximum(a, b),
    lambda backend, a, b: backend.xp.where(backend.real(a) > 0.123, b, 0.5),
    lambda backend, a, b: backend.xp.where(a, b, -b),
    lambda backend, a, b: backend.indicator(a),
    lambda backend, a, b: backend.xp.conj(a),
    lambda backend, a, b: backend.xp.real(a),
    lambda backend, a, b: backend.xp.sum(a, axis=-1, keepdims=True),
    lambda backend, a, b: backend.largest(a),
    lambda backend, a, b: backend.flat(a),
    lambda backend, a, b: backend.join([a, b]),
    lambda backend, a, b: backend.dot(a, b),
    lambda backend, a, b: backend.multiply(a, backend.adjoint(b)),
    lambda backend, a, b: backend.sandwich(a, b, a),
    lambda backend, a, b: backend.hermitian(a),
    lambda backend, a, b: backend.when(per_problem(backend, b) > 0.123, lambda: a * 3.0 - a, a),
    loop,
    retried,
    alternated,
]


def run(backend, steps, *inputs):
    values = list(inputs)
    for operation, first, second in steps:
        other = values[second] if second >= 0 else NUMBERS[second]
        values.append(OPERATIONS[operation](backend, values[first], other))
    last = values[-3:]  # the others' storage may be reused, and their sums fused
    return tuple(backend.indicator(v) if v.dtype == bool else v for v in last)


def random_program(rng):
    """Returns inputs, random steps that tracing accepts, and the number that it refused."""
    shapes = [SHAPES[i] for i in rng.integers(len(SHAPES), size=2)] * 2 + [(1,)]
    inputs = [rng.standard_normal((SIZE, *shape)) for shape in shapes]
    for k in np.flatnonzero(rng.random(len(inputs)) < 0.3):
        inputs[k] = inputs[k] + 1j * rng.standard_normal(inputs[k].shape)
    inputs[1], steps, refused = inputs[1][:1], (), 0
    while len(steps) < 12:
        count = len(inputs) + len(steps)
        first = count - 1 if rng.random() < 0.5 else rng.integers(count)
        second = rng.integers(count) if rng.random() < 0.8 else -rng.integers(1, len(NUMBERS) + 1)
        longer = (*steps, (int(rng.integers(len(OPERATIONS))), int(first), int(second)))
        try:
            compile_call(run, (longer, *inputs), DOUBLE)
            steps = longer
        except (*REFUSALS, AttributeError):  # the last arises if a number replaces an array
            refused += 1
    return inputs, steps, refused


@pytest.fixture(scope="module")
def random_programs():
    rng = np.random.default_rng(0)
    return [random_program(rng) for _ in range(150)]


def test_random_programs_agree_with_the_portable_code(kernels, random_programs):
    for inputs, steps, _ in random_programs:
        found = kernels.call(run, steps, *map(kernels.upload, inputs))
        for result, wanted in zip(found, run(PORTABLE, steps, *inputs), strict=True):
            result, scale = kernels.download(result), max(1, abs(wanted).max())
            assert result.dtype == wanted.dtype and result.shape[1:] == wanted.shape[1:], steps
            assert abs(result - wanted).max() <= 1e-9 * scale, steps


def test_the_random_programs_use_every_operation_and_meet_refusals(random_programs):
    used = {operation for _, steps, _ in random_programs for operation, _, _ in steps}
    assert used == set(range(len(OPERATIONS)))
    assert sum(refused for _, _, refused in random_programs) > len(random_programs)


def mixed(backend, z, x):
    return z + 1.0, 1.0 - z, z + x, backend.xp.where(x > 0, z, 2.0), backend.modulus(z), x * 1j


def test_a_real_number_meets_a_complex_one_as_its_real_part(kernels):
    z, x = np.array([[3 + 4j], [3 + 4j]]), np.array([[1.0], [-1.0]])
    found = [kernels.download(a)[:, 0] for a in kernels.call(mixed, *map(kernels.upload, (z, x)))]
    wanted = [[4 + 4j] * 2, [-2 - 4j] * 2, [4 + 4j, 2 + 4j], [3 + 4j, 2], [5, 5], [1j, -1j]]
    assert np.array_equal(found, wanted)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda b, z, x, m: b.xp.abs(z), "no 'abs' of complex"),
        (lambda b, z, x, m: b.xp.conj(x > 0), "no 'conj' of truth"),
        (lambda b, z, x, m: z * z, "of complex and complex"),
        (lambda b, z, x, m: x / z, "of real and complex"),
        (lambda b, z, x, m: b.indicator(z < 1), "no '<' of complex"),
        (lambda b, z, x, m: (x > 0) + (x > 1), "of truth and truth"),
        (lambda b, z, x, m: b.xp.where(x, x, 0.0), "no 'where' of real"),
        (lambda b, z, x, m: x > 0, "returns only traced numbers"),
        (lambda b, z, x, m: x + b.upload(np.arange(3)), "not of int64"),
        (lambda b, z, x, m: x + np.ones(3), "upload it first"),
        (lambda b, z, x, m: x + x[:, :2], "do not broadcast"),
        (lambda b, z, x, m: m + x, "along the batch axis"),
        (lambda b, z, x, m: x[0], "batch axis"),
        (lambda b, z, x, m: x[:, 3], "out of range"),
        (lambda b, z, x, m: b.dot(x, x[:, :2]), r"wants real \(1, 3\)"),
        (lambda b, z, x, m: b.multiply(m, m[:, :2, :]), "cannot multiply"),
        (lambda b, z, x, m: b.cholesky(m[:, :2, :]), "square matrices"),
        (lambda b, z, x, m: b.solve_factored(m, x[:, :2]), r"wants real \(1, 2, 2\)"),
        (lambda b, z, x, m: b.join([x, z]), "cannot join"),
        (lambda b, z, x, m: b.xp.reshape(m, (1, 8)), "cannot become"),
        (lambda b, z, x, m: b.xp.sum(m, axis=1), "last axis"),
        (lambda b, z, x, m: b.when(x > 0, lambda: x * 2, x), "truth value per problem"),
        (lambda b, z, x, m: b.when(x[:, :1] > 0, lambda: z, x), "changed the shape or the kind"),
        (lambda b, z, x, m: x if x[:, :1] > 0 else -x, "cannot steer Python"),
    ],
)
def test_tracing_refuses_what_it_cannot_compile(function, message):
    with pytest.raises(REFUSALS, match=message):
        compile_call(
            function, (np.ones((2, 3), complex), np.ones((2, 3)), np.ones((2, 3, 3))), DOUBLE
        )


def doubled(backend, x, y):
    return (x + y * 2.0,)


def test_arguments_of_other_types_or_batch_sizes_are_refused(kernels):
    x = kernels.upload(np.ones((4, 3)))
    for dtype in (np.int64, np.float32, bool):
        with pytest.raises(TypeError, match=f"not of {np.dtype(dtype)}"):
            kernels.call(doubled, x, kernels.upload(np.ones((4, 3), dtype)))
    with pytest.raises(ValueError, match="different batch sizes"):
        kernels.call(doubled, x, kernels.upload(np.ones((3, 3))))


def chain(backend, matrices, weight):
    other = backend.hermitian(matrices)
    return (backend.cholesky(matrices * weight + other - other * 0.25),)


def test_a_program_prints_its_operands_shapes_and_types():
    program, _ = compile_call(chain, (np.ones((5, 2, 3, 3), complex), 2.0), DOUBLE)
    text = str(program)
    assert "complex[1, 2, 3, 3] = Cholesky(is_complex=1, count=2, order=3, matrices=@" in text
    assert text.count("Combine(") == 1 and "terms=3" in text and "(0.25)" in text


def test_what_a_loop_does_not_change_is_computed_before_it():
    def function(backend, x, y):
        def look(seen, state):
            return backend.dot(state, state) * backend.xp.sqrt(backend.dot(y, y))

        pair = backend.constant(0), x
        return backend.alternate(look, lambda seen: seen > 1, lambda s: s * 0.5, pair, 9.0, False)

    program, _ = compile_call(function, (np.ones((2, 3)), np.ones((2, 3))), DOUBLE)
    code = [*program.instructions()]
    top = next(place + own["distance"] for place, kind, own in code if kind.name == "Jump")
    assert [place < top for place, kind, _ in code if kind.name == "Dot"] == [True, False]


@needs_kernels
@pytest.mark.parametrize(
    "options",
    [
        lambda k: {"tol": 1e-6 / k, "max_iterations": 50 + k},
        lambda k: {"method": gpusdp.PathFollowing(start_scale=100.0 * k)},
        lambda k: {"method": gpusdp.Cut(weight=20.0 * k, epsilon=1e-7 * k, wtol=1e-3 / k)},
    ],
)
def test_other_numbers_need_no_other_program(options, monkeypatch):
    problem = gpusdp.generators.random_lmi(3, [3], batch=8)
    first = gpusdp.solve(problem, **options(1))
    monkeypatch.setattr(lanes, "compile_call", None)
    second = gpusdp.solve(problem, **options(3))
    assert not np.array_equal(first.x, second.x)
    np.testing.assert_allclose(first.objective, second.objective, atol=1e-4)


@needs_kernels
def test_another_rho_needs_no_other_program(monkeypatch):
    """rho leaves the iterates alone, so its effect shows only in the status."""
    problem = gpusdp.generators.random_lmi(3, [3], batch=5)
    assert set(gpusdp.solve(problem, gpusdp.Homogeneous(rho=1e6)).status) == {"optimal"}
    monkeypatch.setattr(lanes, "compile_call", None)
    assert set(gpusdp.solve(problem, gpusdp.Homogeneous(rho=1e-3)).status) == {"no_small_solution"}


@needs_kernels
def test_a_binary_built_from_other_instructions_is_not_used(monkeypatch):
    listed = kernel_builds.builds()[0].module.instructions()
    assert listed == kernel_builds.definitions() and "Out out; Count count; In a, b\n" in listed
    stale = types.SimpleNamespace(instructions=lambda: listed.replace("In a, b\n", "In b, a\n"))
    for module in (stale, types.SimpleNamespace()):
        monkeypatch.setattr(kernel_builds.importlib, "import_module", lambda _, m=module: m)
        with pytest.warns(RuntimeWarning, match="Reinstall gpusdp"):
            assert kernel_builds.builds.__wrapped__() == ()
