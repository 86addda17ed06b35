"""Code that treats each cone in its own way never takes one for another."""

import numpy as np
import pytest

import gpusdp
from gpusdp._cones.table import cone_class
from gpusdp._problem.cone_types import ConeType
from gpusdp.generators import Recipe
from tests.problems import conic


class Power(ConeType):
    """A type that no table lists."""

    name, is_symmetric = "power", False

    def marked(self, constant):
        return constant


@pytest.fixture
def problem():
    form = conic([("second-order", 1, 3)], n=2)._form
    return gpusdp.LMIProblem._from_form(
        form._replace(blocks=(form.blocks[0]._replace(cone=Power(3)),))
    )


def test_the_solver_and_the_check_refuse_it(problem):
    (block,) = problem._form.blocks
    answer = gpusdp.Result(status="optimal", x=np.zeros(2), Z=[np.zeros(3)])
    for use in (
        lambda: gpusdp.solve(problem),
        lambda: gpusdp.check(problem, answer),
        lambda: cone_class(block.cone),
        block.cone.dual,
    ):
        with pytest.raises(ValueError, match="'power' is unknown"):
            use()


@pytest.mark.parametrize("ending", [".dat-s", ".dat", ".mat", ".cbf"])
def test_the_writers_refuse_it(problem, tmp_path, ending):
    with pytest.raises(ValueError, match=r"'power' is unknown|power cones cannot be written"):
        gpusdp.write(tmp_path / f"p{ending}", problem)


def test_the_plot_refuses_it(problem):
    plot = pytest.importorskip("gpusdp.plot", exc_type=ImportError)
    with pytest.raises(ValueError, match="'power' is unknown"):
        plot._barrier_terms(problem._form.blocks[0], np.ones(3))


def test_a_recipe_s_cones_are_tested_as_a_problem_s_are():
    def family(batch, seed):
        size = len(batch) if isinstance(batch, range) else batch
        return gpusdp.LMIProblem([1.0], gpusdp.Exponential(np.ones((size, 3))), np.eye(3)[2:])

    for solve in (gpusdp.solve, gpusdp.solve_stream):
        with pytest.raises(ValueError, match="block 0 has exponential cones"):
            solve(Recipe(family, 4), method="cut")
