"""Breaks every reduction on purpose, and requires that no false claim results.

The final check judges an answer on the caller's data, so no claim relies on a reduction being
right. Each subclass of `Reduction` needs at least one entry in `BREAKAGES`.
"""

import pkgutil
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import pytest

import gpusdp
from gpusdp import Exponential, LMIProblem, StandardProblem, _reductions, generators
from gpusdp._backend.kernels import NOT_BUILT, builds
from gpusdp._reductions import sparse_structure, structure
from gpusdp._reductions.arrows import ArrowBlocks
from gpusdp._reductions.base import Chain, Reduction
from gpusdp._reductions.blocks import sparsity
from gpusdp._reductions.blocks.splitting import Splitting
from gpusdp._reductions.blocks.stacking import Group, Stacking
from gpusdp._reductions.chordal import decomposition
from gpusdp._reductions.chordal.decomposition import Chordal
from gpusdp._reductions.equalities import substitution
from gpusdp._reductions.equalities.substitution import Equalities
from gpusdp._reductions.equilibration import Equilibration
from gpusdp._reductions.face import FacialReduction
from gpusdp._reductions.flat_rays import FlatRays
from gpusdp._reductions.padding import Padding
from gpusdp._reductions.standard_form import StandardForm
from tests.checks import assert_proven, error
from tests.conftest import force_sparse
from tests.faces.problems import bisection
from tests.problems import as_arrows, dual_of, machacek, two_cones, unit, with_equalities
from tests.sparse_problems import chain, on_graph


class Fault(NamedTuple):
    """A function to replace, by one that is given the original and then its arguments."""

    owner: Any
    name: str
    replacement: Callable


def returning(owner, name, change):
    """Returns the fault that changes what a function returns."""
    return Fault(owner, name, lambda original, *arguments: change(original(*arguments)))


def posing(reduction, change):
    """Returns the fault that changes the problem that a reduction poses."""

    def construct(original, self, *arguments):
        original(self, *arguments)
        self.reduced = change(self.reduced)

    return Fault(reduction, "__init__", construct)


class Breakage(NamedTuple):
    reduction: type[Reduction]
    make_problem: Callable
    fault: Fault
    is_sparse: bool = False  # whether to force sparse Newton systems and cliques
    recovers: bool = False  # whether the right answer is still found, in more iterations
    status: str = "stalled"  # how every problem ends otherwise


def without_variables():
    return LMIProblem(np.zeros(0), [np.array([[1.0, 2], [2, 1]])], [np.zeros((0, 2, 2))])


def two_parts():
    A0, A = np.diag([1.0, 2, 3]) + unit(3, 0, 2), np.array([unit(3, 0, 2), unit(3, 1, 1)])
    return LMIProblem([1.0, 1], A0, A)


def with_a_flat_ray():
    """Minimise x over an exponential cone with z = 1."""
    return StandardProblem(Exponential(np.eye(3)[0]), np.eye(3)[2:], [1])


def with_a_flat_certificate():
    """Minimise t with exp(x) <= t and 1 <= x <= 0."""
    constants = [Exponential(np.eye(3)[1]), np.array([-1.0, 0])]
    return LMIProblem([0, 1], constants, [np.eye(3)[::2], [[1, -1], [0, 0]]])


def with_constants(form, change):
    return form._replace(blocks=tuple(b._replace(constant=change(b.constant)) for b in form.blocks))


def with_duals(answer, change):
    return answer._replace(Z=tuple(map(change, answer.Z)))


BREAKAGES = {
    "standard form: the sign of g": Breakage(
        StandardForm,
        lambda: dual_of(with_equalities()),
        posing(StandardForm, lambda form: form._replace(f=-form.f)),
    ),
    "standard form: nothing is restored": Breakage(
        StandardForm,
        lambda: dual_of(generators.lyapunov(2, batch=4)),
        Fault(StandardForm, "restore", lambda original, self, answer: answer),
    ),
    "padding: the new variable is in a block": Breakage(
        Padding,
        without_variables,
        posing(
            Padding, lambda f: f._replace(blocks=(f.blocks[0].with_coefficients(np.eye(2)[None]),))
        ),
    ),
    "arrows: the cones are too wide": Breakage(
        ArrowBlocks,
        lambda: as_arrows(two_cones(batch=2)),
        posing(ArrowBlocks, lambda f: with_constants(f, lambda a: a + np.eye(a.shape[-1])[0])),
    ),
    "arrows: the hub is restored at the wrong end": Breakage(
        ArrowBlocks,
        lambda: as_arrows(two_cones(batch=2)),
        returning(ArrowBlocks, "restore", lambda a: with_duals(a, lambda z: z[:, ::-1, ::-1])),
    ),
    "splitting: a link is missed": Breakage(
        Splitting, two_parts, returning(sparsity, "_components", lambda a: np.arange(len(a)))
    ),
    "splitting: the rows are restored in reverse": Breakage(
        Splitting,
        two_parts,
        returning(Splitting, "restore", lambda a: with_duals(a, lambda z: z[:, ::-1, ::-1])),
    ),
    "chordal: the cliques get another cost": Breakage(
        Chordal,
        lambda: on_graph(order=24),
        posing(Chordal, lambda form: form._replace(c=2 * form.c)),
        is_sparse=True,
    ),
    "chordal: the completion is not filled in": Breakage(
        Chordal,
        lambda: on_graph(order=24),
        returning(decomposition, "completion", lambda Z: np.triu(np.tril(Z, 2), -2)),
        is_sparse=True,
    ),
    "stacking: the values are doubled": Breakage(
        Stacking,
        lambda: generators.max_cut(8, batch=3),
        returning(Group, "operator", lambda data: data._replace(values=2 * data.values)),
    ),
    "stacking: the blocks are restored in reverse": Breakage(
        Stacking,
        lambda: generators.random_lmi(3, (3, 3), batch=3),
        returning(Stacking, "restore", lambda a: a._replace(Z=a.Z[::-1])),
    ),
    "equilibration: the cost is scaled and never scaled back": Breakage(
        Equilibration, machacek, posing(Equilibration, lambda d: d._replace(c=2 * d.c))
    ),
    "equilibration: the scales are far off": Breakage(
        Equilibration,
        machacek,
        posing(Equilibration, lambda d: d._replace(scales=d.scales._replace(mu=1e9 * d.scales.mu))),
        recovers=True,
    ),
    "dense equalities: the basis is not of the null space": Breakage(
        Equalities,
        with_equalities,
        returning(structure, "null_space", lambda e: e._replace(basis=e.basis + 0.1)),
    ),
    "dense equalities: a false contradiction": Breakage(
        Equalities,
        with_equalities,
        returning(substitution, "_particular_solution", lambda pair: (pair[0], pair[1] + 50)),
        recovers=True,  # the last attempt looks for no certificate
    ),
    "sparse equalities: independent rows are dropped": Breakage(
        Equalities,
        lambda: chain(3, equalities=["short"]),
        returning(
            sparse_structure, "projection", lambda p: p._replace(is_dependent=1 - p.is_dependent)
        ),
        is_sparse=True,
    ),
    "facial reduction: the face gets another cost": Breakage(
        FacialReduction,
        lambda: bisection(8),
        posing(FacialReduction, lambda form: with_constants(form, np.negative)),
    ),
    "facial reduction: the lifted answer is doubled": Breakage(
        FacialReduction,
        lambda: bisection(8),
        returning(FacialReduction, "restore", lambda a: with_duals(a, lambda z: 2 * z)),
        status="inaccurate",  # the solve of the problem as posed comes near
    ),
    "flat rays: the ray is restored in reverse": Breakage(
        FlatRays,
        with_a_flat_ray,
        returning(FlatRays, "restore", lambda a: with_duals(a, lambda z: z[:, ::-1])),
        recovers=True,  # by a later remedy
    ),
    "flat rays: the constants change sign": Breakage(
        FlatRays,
        with_a_flat_certificate,
        posing(FlatRays, lambda form: with_constants(form, np.negative)),
        recovers=True,
    ),
}


def install(monkeypatch, fault):
    """Installs a fault, and returns a list that grows whenever the faulty function is called."""
    original, calls = getattr(fault.owner, fault.name), []

    def faulty(*arguments):
        calls.append(None)
        return fault.replacement(original, *arguments)

    monkeypatch.setattr(fault.owner, fault.name, faulty)
    return calls


def subclasses(base):
    return {found for child in base.__subclasses__() for found in (child, *subclasses(child))}


def test_every_reduction_is_broken_somewhere():
    for module in pkgutil.walk_packages(_reductions.__path__, f"{_reductions.__name__}."):
        import_module(module.name)
    missing = subclasses(Reduction) - {Chain} - {case.reduction for case in BREAKAGES.values()}
    assert not missing, f"add an entry to BREAKAGES for {sorted(c.__name__ for c in missing)}"


@pytest.mark.parametrize("name", BREAKAGES)
def test_a_broken_reduction_gives_no_false_claim(name, monkeypatch):
    case = BREAKAGES[name]
    if case.is_sparse:
        if not builds():
            pytest.skip(f"no kernels: {NOT_BUILT}")
        force_sparse(monkeypatch, cliques=True)
    # Without kernels, no compiled program can outlive a fault, or hide one. Sparse systems need
    # them, so their faults are all outside the programs.
    problem, options = case.make_problem(), {"kernels": case.is_sparse, "precision": "double"}
    uses = install(monkeypatch, returning(case.reduction, "__init__", lambda nothing: nothing))
    honest = gpusdp.solve(problem, **options)
    assert_proven(problem, honest)
    assert uses, "the problem does not take this reduction"

    calls = install(monkeypatch, case.fault)
    broken = gpusdp.solve(problem, **options)
    assert calls, "the faulty code did not run"
    if case.recovers:
        assert_proven(problem, broken, honest.status)
        assert np.all(broken.iterations > honest.iterations), "the fault did no harm"
    else:
        assert set(np.atleast_1d(broken.status)) == {case.status}
        if case.status == "inaccurate":
            assert error(problem, broken) <= 1e-4
        assert not np.any(gpusdp.check(problem, replace(broken, status=honest.status)))


def test_a_wrong_centre_is_not_called_optimal(monkeypatch):
    assert gpusdp.analytic_center(machacek(), [3, 1]).status == "optimal"
    install(monkeypatch, returning(Splitting, "carry", lambda s: s._replace(weights=s.weights**2)))
    assert gpusdp.analytic_center(machacek(), [3, 1]).status == "stalled"
