"""Picking members out of a batch of problems, of results, or of a recipe."""

import numpy as np
import pytest

import gpusdp
from gpusdp import generators
from tests.checks import assert_proven

BOUNDS = np.arange(10.0, 14)
BATCH = gpusdp.LMIProblem([1], -BOUNDS[:, None, None], np.ones((1, 1, 1)))  # x >= each bound


@pytest.mark.parametrize(
    "index",
    [BOUNDS > 11, BOUNDS > 12, BOUNDS > 99, [True, False] * 2, [3, 0], np.array([-1, 1, 1]), []],
    ids=str,
)
def test_masks_and_indices(index):
    problem, result = BATCH[index], gpusdp.solve(BATCH)[index]
    assert problem.batch_size == len(result.status) == len(BOUNDS[index])
    for answer in (result, gpusdp.solve(problem)):
        np.testing.assert_allclose(answer.objective, BOUNDS[index], atol=1e-6)
        assert gpusdp.check(problem, answer).all()


@pytest.mark.parametrize(
    ("index", "error"),
    [([True], IndexError), ([4], IndexError), ([0.5], TypeError), ([[0]], TypeError)],
)
def test_a_bad_index(index, error):
    for batch in (BATCH, gpusdp.solve(BATCH)):
        with pytest.raises(error):
            batch[index]


def test_iterating():
    for problem, result in zip(BATCH, gpusdp.solve(BATCH), strict=True):
        assert_proven(problem, result, "optimal")


def test_an_integer_picks_one_member_of_a_recipe():
    recipe, whole = generators.Recipe(generators.random_lmi, 5), generators.random_lmi(batch=5)
    for k in (0, 3, -1):
        np.testing.assert_array_equal(recipe[k].build().c, whole.c[k][None])
    with pytest.raises(IndexError):
        recipe[5]
