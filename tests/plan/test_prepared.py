"""The route that a method allows, and the cache of a batch."""

import numpy as np
import pytest

import gpusdp
from gpusdp import Cut, Homogeneous, PathFollowing, generators
from gpusdp._backend.portable.backend import PortableBackend
from gpusdp._options import checked
from gpusdp._options.checked import BACKEND_NAMES
from gpusdp._plan import plan
from gpusdp._plan.cpu import Plan
from gpusdp._plan.route import route_for
from gpusdp._problem.cache import BatchCache
from gpusdp._reductions.blocks.stacking import Group
from gpusdp._reductions.structure import Route
from tests.checks import assert_proven
from tests.sparse_problems import chain

AS_POSED = Route(arrows_as_cones=False, cliques=False)


@pytest.mark.parametrize(
    ("method", "route"),
    [
        (Homogeneous(), Route()),
        (Homogeneous(direction="nt"), Route()),
        (Homogeneous(direction="aho"), Route(sparse_systems=False)),
        (Homogeneous(rho=10.0), AS_POSED),
        (PathFollowing(), Route()),
        (PathFollowing(start_scale=10.0), AS_POSED),
        (Cut(), Route(sparse_systems=False)),
        (Cut(weight=7.0), AS_POSED._replace(sparse_systems=False)),
    ],
    ids=repr,
)
def test_the_route_of_a_method(method, route):
    assert route_for(method) == route


def test_the_cache_makes_a_value_again_only_for_other_settings():
    cache, values = BatchCache(), iter(range(9))
    found = [cache.get("key", values.__next__, settings) for settings in "aaba"]
    assert found == [0, 0, 1, 2]
    found = [cache.get_if_shared(shared, "other", values.__next__) for shared in (0, 1, 1, 0)]
    assert found == [3, 4, 4, 5]


def test_shared_constraints_are_loaded_once_for_all_chunks(monkeypatch):
    loads, load = [], Group._load
    monkeypatch.setattr(Group, "_load", lambda *given: loads.append(1) or load(*given))
    problem = generators.max_cut(6, batch=12)
    assert_proven(problem, gpusdp.solve(problem, chunk_size=3, threads=1), np.full(12, "optimal"))
    assert len(loads) == 1


def test_each_name_of_a_backend_has_a_planner():
    assert {*plan.PLANNERS} == {*BACKEND_NAMES}


def test_a_backend_that_is_named_keeps_a_sparse_problem(monkeypatch):
    def planner(form, structure, cost, options):
        return Plan(PortableBackend(np, "another backend", "cpu"), 1, 1)

    monkeypatch.setitem(plan.PLANNERS, "another", planner)
    monkeypatch.setattr(checked, "BACKEND_NAMES", [*plan.PLANNERS])
    problem = chain(links=300)
    assert gpusdp.solve(problem, backend="another", max_iterations=0).backend == "another backend"
