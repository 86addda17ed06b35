"""Reference gradients, from eigenvectors and from finite differences, and data to try them on."""

import numpy as np
import pytest
import scipy.sparse as sp

import gpusdp
from gpusdp import StandardProblem
from tests.checks import host


def hermitian(a):
    return (a + a.mT.conj()) / 2


def random(rng, shape, is_complex=False):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def with_spectrum(rng, values, is_complex=False):
    frames = np.linalg.qr(random(rng, (*np.shape(values), np.shape(values)[-1]), is_complex))[0]
    return hermitian(frames * np.asarray(values)[..., None, :] @ frames.mT.conj())


def least_eigenvector(C):
    return StandardProblem(C, np.eye(C.shape[-1])[None], [1.0])


def spectral_gradient(C, weights, function):
    """Returns the gradient of <weights, f(C)>. `function` gives f and f' at the eigenvalues."""
    values, V = np.linalg.eigh(C)
    images, slopes = function(values)
    gaps = values[..., :, None] - values[..., None, :] + np.eye(C.shape[-1])
    quotients = (images[..., :, None] - images[..., None, :]) / gaps + slopes[..., None] * np.eye(
        len(C.T)
    )
    return V @ (quotients * (V.mT.conj() @ hermitian(weights) @ V)) @ V.mT.conj()


def assert_matches_differences(problem, fields, seed=0, **options):
    """Compares the gradient with central differences along a random change of each array."""
    rng, form = np.random.default_rng(seed), problem._form
    result, weights = gpusdp.solve(problem), {}
    for name in fields:
        value = getattr(result, name)
        like = lambda a: random(rng, np.shape(a), np.iscomplexobj(a))  # noqa: E731
        weights[name] = [*map(like, value)] if isinstance(value, list) else like(value)

    def total(problem):
        moved = gpusdp.solve(problem, center=True, tol=1e-10)
        pairs = [(w, getattr(moved, name)) for name, w in weights.items()]
        pairs = [
            p for w, a in pairs for p in (zip(w, a, strict=True) if type(w) is list else [(w, a)])
        ]
        return sum(np.vdot(*pair).real for pair in pairs)

    found = gpusdp.gradient(problem, result, **weights, **options)
    names = ("b", "C", "F", "g") if form.standard else ("c", "A0", "E", "f")
    vector, constants, E, f = (getattr(found, name) for name in names)
    blocks = [array for pair in zip(constants, found.A, strict=True) for array in pair]
    arrays, is_matrix = (
        [a for a, _ in form.arrays()],
        [b.ndim == 2 for b in form.blocks for _ in "ab"],
    )
    for k, (gradient, array) in enumerate(zip([vector, *blocks, E, f], arrays, strict=False)):
        assert gradient.shape == array.shape and sp.issparse(gradient) == sp.issparse(array)
        change = random(rng, array.shape, array.dtype.kind == "c")
        if 0 < k <= len(blocks) and is_matrix[k - 1]:
            change = hermitian(change)
            np.testing.assert_allclose(host(gradient), hermitian(host(gradient)), atol=1e-9)
        change = change * (host(array) != 0) if sp.issparse(array) else change
        ends = [
            total(
                problem._with_arrays([*arrays[:k], host(array) + step * change, *arrays[k + 1 :]])
            )
            for step in (1e-4, -1e-4)
        ]
        scale = np.linalg.norm(host(gradient)) + 1
        assert np.vdot(host(gradient), change).real == pytest.approx(
            (ends[0] - ends[1]) / 2e-4, abs=1e-4 * scale
        )
