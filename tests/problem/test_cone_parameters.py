"""A cone's parameters reach its class, keep blocks apart, and are stored or else refused."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest

import gpusdp
from gpusdp._cones import second_order, table
from gpusdp._problem import cone_types


@dataclass(frozen=True)
class Tagged(cone_types.ConeType):
    """A second-order cone with a parameter that does not change it."""

    name = "tagged"
    tag: float

    def marked(self, constant):
        return Marker(constant, self.tag)


@dataclass(frozen=True, eq=False)
class Marker(gpusdp.Exponential):
    tag: float

    def _cone(self, label, rows):
        return Tagged(rows, self.tag)


@pytest.fixture
def seen_tags(monkeypatch):
    seen = set()

    class Cone(second_order.SecondOrder):
        def __init__(self, backend, like, cone):
            super().__init__(backend, like, cone)
            seen.add(float(cone.tag))  # which fails if the parameter is traced

    monkeypatch.setitem(table.CONE_CLASSES, Tagged, Cone)
    monkeypatch.setitem(cone_types.NAMED_CONES, "tagged", Tagged)
    return seen


def tagged(tag):
    """Minimise t with t >= norm((3, 4))."""
    return gpusdp.LMIProblem([1.0], Marker([0, 3, 4], tag), np.eye(3)[:1])


def test_problems_with_other_parameters_are_not_batched_together(seen_tags):
    results = gpusdp.solve([tagged(0.25), tagged(0.75)])
    assert [result.objective for result in results] == pytest.approx([5, 5])
    assert seen_tags == {0.25, 0.75}


def test_a_pickle_keeps_them_and_a_file_refuses_them(seen_tags, tmp_path):
    again = pickle.loads(pickle.dumps(tagged(0.25)))
    assert again.A0[0].tag == 0.25 and "tagged [0.25]" in repr(again)
    with pytest.raises(ValueError, match="'tagged' is unknown"):
        gpusdp.write(tmp_path / "problem.npz", again)


def test_markers_must_agree_in_them():
    with pytest.raises(ValueError, match="marked differently"):
        gpusdp.LMIProblem([1.0], Marker([0, 3, 4], 0.25), Marker(np.eye(3)[:1], 0.75))
