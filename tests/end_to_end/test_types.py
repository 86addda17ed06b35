"""Checks what mypy and editors see of the public interface, from outside the checkout."""

import inspect
import os
import re
import subprocess
import sys
from types import SimpleNamespace
from typing import get_args, get_overloads

import pytest

import gpusdp
from gpusdp._cones.directions import DIRECTIONS
from gpusdp._cones.semidefinite import DERIVATIVES
from gpusdp._methods.primal_dual.algorithms import ALGORITHMS
from gpusdp._methods.sdp_cut.hessian import REPAIRS
from gpusdp._methods.sdp_cut.line_search import LINE_SEARCHES
from gpusdp._options import checked, keywords
from gpusdp._run import api
from tests.conftest import ROOT

from .installing import clean_copy, run

PREAMBLE = """\
import dataclasses
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import assert_type

import numpy as np
from numpy.typing import NDArray

import gpusdp
from gpusdp.generators import Recipe

def family(batch: int | range, seed: int) -> gpusdp.LMIProblem: raise NotImplementedError
def report(finished: int, total: int) -> None: ...
class Tensor:
    shape: tuple[int, ...]

problem = gpusdp.LMIProblem([1], [np.eye(2), gpusdp.Diagonal([1])], [np.eye(2)[None], [[1]]])
standard = gpusdp.StandardProblem(np.eye(2), np.eye(2)[None], [1.0])
recipe = Recipe(family, 10)
result = gpusdp.solve(problem)
"""
WRONG = """\
gpusdp.solve(problem, max_iteration=5)
gpusdp.solve(problem, method="homogenous")
gpusdp.solve(problem, threads="4")
gpusdp.solve(problem, precision="single")
gpusdp.solve(problem, backend="cuda")
gpusdp.solve(problem, executor=4)
gpusdp.solve(problem, gpusdp.Cut)
gpusdp.solve(problem, start=[result])
gpusdp.solve("problem.dat-s")
gpusdp.solve([problem], start=result)
gpusdp.solve([problem], thread=4)
gpusdp.solve([problem]).status
gpusdp.solve_stream(recipe, chunksize=5)
gpusdp.analytic_center(standard)
gpusdp.analytic_center(problem, method="cut")
gpusdp.analytic_center(problem).objective
gpusdp.check(result, problem)
gpusdp.Homogeneous(direction="NT")
gpusdp.Homogeneous(algorithm="long_step")
gpusdp.PathFollowing(direction="NT")
gpusdp.PathFollowing(start_scale="1")
gpusdp.Cut(line_search="exact")
gpusdp.Cut(derivatives="symmetrical")
gpusdp.Cut(hessian_repair=None)
gpusdp.LMIProblem([1], None, None)
gpusdp.SecondOrder([1, 0], "2")
gpusdp.slove(problem)
problem.A.shape
recipe.build().b
result.Z.shape
result.S.shape
result.X.shape
result.history.gap
result.objectve
result.x.shape.rows
mistaken: str = result.objective
"""
RIGHT = """\
assert_type(result, gpusdp.Result)
assert_type(gpusdp.solve(recipe[:5], "cut", "numpy", 1e-6, start=result), gpusdp.Result)
assert_type(gpusdp.solve([problem, standard], start=[result, None]), list[gpusdp.Result])
assert_type(gpusdp.solve((problem, recipe), threads=2), list[gpusdp.Result])
assert_type(gpusdp.solve_stream(iter([problem]), start=[result]), Iterator[gpusdp.Result])
assert_type(recipe.build()[np.int64(0)], gpusdp.LMIProblem)
assert_type(result[np.argmax(result.objective)], gpusdp.Result)
gpusdp.solve(problem, gpusdp.Homogeneous(direction="nt"), np, progress=report, time_limit=1)
gpusdp.solve(problem, gpusdp.Cut(start=[0.0]), executor=ThreadPoolExecutor())
gpusdp.analytic_center(problem, [1, 2], tol=1e-6).x.shape
gpusdp.LMIProblem(Tensor(), gpusdp.SecondOrder(Tensor(), 3), [Tensor()])
gpusdp.check(problem, gpusdp.Result(status="optimal", x=[1], Z=[np.eye(2), Tensor()])).all()
dataclasses.replace(result, status=np.array(["optimal"]), Z=None)
result.Z[0].shape, result.x.shape, result.x[0], result.objective + 1, result.history["gap"][-1]
(result.status == "optimal").all(), result.status[result.objective > 0], result.status.tolist()
round(result.objective, 3), math.isclose(result.objective, 1), range(result.iterations)
(result.x**2).sum().backward(), result.objective.backward(), problem.A0[0].shape
is_optimal: bool = result.status == "optimal"
is_proven: bool = gpusdp.check(problem, result)
is_close: bool = abs(result.objective - 1) < 1e-6
word: str = result.status
objective: float = result.objective
shifted: float = result.objective + 1
x: NDArray[np.float64] = result.x
objectives: NDArray[np.float64] = result.objective
iterations: int = result.iterations
(2 * result.x).sum(), (1 - result.objective).max(), (result.objective * 2.0)[0], len(result.x)
(result.objective < 1).all(), (0 < result.objective).all(), np.abs(result.objective - 1).max()
np.isfinite(result.objective).all(), sorted(result.objective), result.iterations.mean()
gpusdp.cvxpy.solve_batch, gpusdp.jax.solve, gpusdp.torch.solve
"""
# Analysing these libraries would take most of the time, and no line above needs them.
CONFIG = """\
[mypy]
[mypy-cvxpy.*,jax.*,torch.*,scipy.*,matplotlib.*,distributed.*,cupy.*,h5py.*]
follow_imports = skip
follow_imports_for_stubs = True
"""


def assert_mypy_flags_only_the_wrong_lines(folder, *arguments, **variables):
    pytest.importorskip("mypy", reason="mypy is not installed")
    source = PREAMBLE + RIGHT + WRONG
    (folder / "program.py").write_text(source)
    (folder / "mypy.ini").write_text(CONFIG)
    command = [sys.executable, "-m", "mypy", "--strict", *arguments, "program.py"]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | variables, capture_output=True, text=True, check=False
    )
    numbers = re.findall(r"^program\.py:(\d+): error", done.stdout, re.MULTILINE)
    flagged = {source.splitlines()[int(number) - 1] for number in numbers}
    assert flagged == set(WRONG.splitlines()), done.stdout + done.stderr


def test_mypy_flags_mistakes_and_accepts_correct_code(tmp_path):
    # mypy treats a folder on PYTHONPATH like an installed package, so it requires py.typed.
    assert_mypy_flags_only_the_wrong_lines(tmp_path, PYTHONPATH=str(ROOT))


@pytest.mark.packaging
def test_mypy_sees_an_editable_install(tmp_path):
    python, missing = tmp_path / "venv" / "bin" / "python", str(tmp_path / "no-compiler")
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    install = [python, "-m", "pip", "install", "-e", clean_copy(tmp_path)]
    run(*install, env=os.environ | {"CC": missing, "CXX": missing})
    assert_mypy_flags_only_the_wrong_lines(tmp_path, "--python-executable", python, PYTHONPATH="")


@pytest.mark.parametrize(
    ("literal", "table"),
    [
        (keywords.MethodName, checked.METHODS),
        (keywords.PrecisionName, checked.PRECISION_NAMES),
        (gpusdp.Homogeneous.__annotations__["algorithm"], ALGORITHMS),
        (gpusdp.Homogeneous.__annotations__["direction"], DIRECTIONS),
        (gpusdp.PathFollowing.__annotations__["direction"], DIRECTIONS),
        (gpusdp.Cut.__annotations__["line_search"], LINE_SEARCHES),
        (gpusdp.Cut.__annotations__["derivatives"], DERIVATIVES),
        (gpusdp.Cut.__annotations__["hessian_repair"], REPAIRS),
    ],
)
def test_a_literal_lists_the_choices_that_run(literal, table):
    assert set(get_args(literal)) == set(table)


def test_the_typed_options_are_those_that_run():
    typed = keywords.SolveOptions.__annotations__
    assert set(typed) == set(checked.PUBLIC)
    # Overloads are registered under the module that defines them, and `solve` names another.
    defined = SimpleNamespace(__module__=api.__name__, __qualname__="solve")
    spelt_out = get_overloads(defined)[0].__annotations__
    assert {k: v for k, v in spelt_out.items() if k not in ("problem", "start", "return")} == typed
    for name, parameter in inspect.signature(gpusdp.solve).parameters.items():
        assert name not in typed or parameter.default == getattr(checked.Options, name)


@pytest.mark.parametrize(
    ("call", "options"),
    [
        ("solve(problem", keywords.SolveOptions),
        ("solve([problem]", keywords.SolveOptions),
        ("solve_stream(problem", keywords.SolveOptions),
        ("analytic_center(problem", keywords.CenterOptions),
    ],
)
def test_an_editor_and_a_notebook_complete_every_option(call, options):
    jedi = pytest.importorskip("jedi", reason="jedi is not installed")
    code, project = f"gpusdp.{call}, ", jedi.Project(ROOT)
    script = jedi.Script(
        f"import gpusdp; {code}", project=project, environment=jedi.InterpreterEnvironment()
    )
    in_editor = script.complete()
    in_notebook = jedi.Interpreter(code, [{"gpusdp": gpusdp}], project=project).complete()
    for completions in (in_editor, in_notebook):
        offered = {each.name[:-1] for each in completions if each.name.endswith("=")}
        assert set(options.__annotations__) <= offered <= {*checked.PUBLIC, "weights", "start"}
