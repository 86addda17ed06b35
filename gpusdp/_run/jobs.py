"""A job: problems that exist or are still to be made, with the method's arguments for each."""

from typing import Any, NamedTuple

from gpusdp._backend.arrays import to_host
from gpusdp._backend.trees import map_arrays
from gpusdp._methods.base import Method
from gpusdp._options.checked import Options
from gpusdp._problem.answer import Start, StartKind
from gpusdp._problem.form import Form
from gpusdp._problem.given import per_problem, solution_of
from gpusdp._problem.problems import Problem
from gpusdp._problem.recipe import Recipe


class Job(NamedTuple):
    source: Form | Recipe
    start: Start

    @property
    def size(self) -> int:
        return self.source.batch_size if isinstance(self.source, Recipe) else self.source.size

    def part(self, chosen: slice) -> "Job":
        source = self.source
        some = source[chosen] if isinstance(source, Recipe) else source.members(chosen)
        return Job(some, self.start.members(chosen))

    def on_host(self) -> "Job":
        source = self.source.moved_to_host() if isinstance(self.source, Form) else self.source
        return Job(source, map_arrays(to_host, self.start))

    def form(self) -> Form:
        """A recipe's problems are made now."""
        return self.source.build()._form if isinstance(self.source, Recipe) else self.source


def job_of(problem: Any, options: Options, place: str = "problem", warm: Any = None) -> Job:
    """`warm` is the caller's result to start from."""
    if not isinstance(problem, Problem | Recipe):
        raise TypeError(
            f"{place} must be an LMIProblem or a StandardProblem, not {type(problem).__name__}"
            + ("; gpusdp.read opens a file" if isinstance(problem, str) else "")
        )
    job = Job(problem if isinstance(problem, Recipe) else problem._concrete(), Start())
    shapes = problem._empty()._form if isinstance(problem, Recipe) else job.form()
    shapes = shapes._replace(batch=problem.batch_size)
    require_cones(shapes, options.method)
    point = getattr(options.method, "start", None)
    if point is not None and warm is not None:
        raise ValueError("the method has a start of its own; give only one")
    if warm is not None:
        start = solution_of(shapes, warm, "start")
        # Without its matrices, nothing shows whether it is near a solution.
        return (
            job if start.dual is None else job._replace(start=start._replace(kind=StartKind.WARM))
        )
    if point is None:
        return job
    return job._replace(start=Start(per_problem(shapes, "start", point, shapes.n)))


def require_cones(form: Form, method: Method) -> None:
    for j, block in enumerate(form.blocks):
        if not block.cone.is_symmetric and not method._traits.takes_nonsymmetric_cones:
            name = "analytic_center" if method._traits.finds_centre else repr(method)
            raise ValueError(
                f"block {j} has {block.cone.name} cones, which {name} cannot take; "
                "the default method and 'path-following' can"
            )
