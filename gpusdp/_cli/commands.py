"""The short commands: center, convert and compare."""

import argparse
import json
import sys
from typing import Any

import numpy as np

from gpusdp._diagnostics import compare as comparing
from gpusdp._formats import PROBLEM_FORMATS, RESULT_FORMATS, format_of, read, write
from gpusdp._formats.table import finite_or_none
from gpusdp._problem.problems import Problem, StandardProblem
from gpusdp._problem.recipe import Recipe
from gpusdp._problem.status import CLAIMS
from gpusdp._run.api import analytic_center

from . import pictures
from .arguments import PROVEN, UNPROVEN, check_target, options, problems


def center(arguments: argparse.Namespace) -> int:
    plot, records = pictures.plotter(arguments), []
    settings: dict[str, Any] = options(arguments) | {"history": plot is not None}
    for name, source in problems(arguments):
        problem: Any = source.build() if isinstance(source, Recipe) else source
        found = analytic_center(problem, arguments.weights, arguments.start, **settings)
        statuses, points = np.atleast_1d(found.status).tolist(), np.atleast_2d(found.x).tolist()
        for status, x in zip(statuses, points, strict=True):
            records.append({"input": name, "status": status, "x": [*map(finite_or_none, x)]})
            if not arguments.json:
                print(f"{name}: {status}:", *(f"{value:.9g}" for value in x))
        if plot is not None:
            pictures.save(plot.region(problem, found, weights=arguments.weights), arguments.plot)
    if arguments.json:
        print(json.dumps(records))
    return PROVEN if all(record["status"] in CLAIMS for record in records) else UNPROVEN


def convert(arguments: argparse.Namespace) -> int:
    item, target = read(arguments.source), arguments.target
    formats = PROBLEM_FORMATS if isinstance(item, Problem) else RESULT_FORMATS
    check_target(target, formats, [arguments.source])
    write(target, item)
    keeps_form = format_of(target) in (".npz", ".cbf") or not isinstance(item, Problem)
    if not keeps_form and isinstance(item, StandardProblem) != (format_of(target) == ".mat"):
        note = "its objective has the opposite sign, and infeasible and unbounded change places"
        print(f"gpusdp: {target} poses the dual problem: {note}", file=sys.stderr)
    return PROVEN


def compare(arguments: argparse.Namespace) -> int:
    check_target(arguments.output, (".json", ".csv"), arguments.files)
    if arguments.generate and arguments.batch is None:
        arguments.batch = max(arguments.sizes or [256])
    plot, inputs = pictures.plotter(arguments), [source for _, source in problems(arguments)]
    found = comparing.compare(
        inputs[0] if len(inputs) == 1 else inputs,
        methods=arguments.methods,
        backends=arguments.backends,
        sizes=arguments.sizes,
        repeats=arguments.repeats,
        **options(arguments),
    )
    print(found.to_json() if arguments.json else found)
    if arguments.output:
        found.write(arguments.output)
    if plot is not None:
        pictures.save(plot.comparison(found), arguments.plot)
    return PROVEN if found.agrees and found.rows else UNPROVEN
