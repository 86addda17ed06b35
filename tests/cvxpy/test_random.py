"""The whole translation, on random models, against each model's own optimality conditions."""

import pytest

cp = pytest.importorskip("cvxpy")

from gpusdp.cvxpy import GPUSDP, solve_batch  # noqa: E402
from tests.random_models import ATOMS, MEMBERS, RandomModel, assert_optimal  # noqa: E402

SEEDS = range(len(ATOMS))


@pytest.mark.parametrize("seed", SEEDS)
def test_values_and_duals_of_one_solve(seed):
    model = RandomModel(seed)
    problem = model.problem
    for member in range(MEMBERS):  # the last solve reuses what the first has kept
        model.choose(member)
        problem.solve(solver=GPUSDP())
        assert problem.status == "optimal"
    assert_optimal(problem, problem.solution.opt_val, lambda v: v.value, lambda c: c.dual_value)


@pytest.mark.parametrize("seed", SEEDS)
def test_values_and_duals_of_a_batch(seed):
    model, member = RandomModel(seed), seed % MEMBERS
    batch = solve_batch(model.problem, model.values)
    assert list(batch.status) == ["optimal"] * MEMBERS

    def own(found):
        return [part[member] for part in found] if isinstance(found, list) else found[member]

    model.choose(member)
    value_of, dual_of = (lambda v: own(batch.value(v))), (lambda c: own(batch.dual(c)))
    assert_optimal(model.problem, batch.objective[member], value_of, dual_of)


def test_both_forms_occur():
    is_standard = []
    for model in map(RandomModel, SEEDS[::3]):
        model.choose(0)
        model.problem.solve(solver=GPUSDP())
        batch = solve_batch(model.problem, model.values)
        results = model.problem.solver_stats.extra_stats, batch._result
        is_standard.append(tuple(result.X is not None for result in results))
    assert is_standard.count((True, True)) >= 3 and is_standard.count((False, False)) >= 3
