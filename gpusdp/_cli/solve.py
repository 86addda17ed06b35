"""`gpusdp solve`."""

import argparse
import json
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from gpusdp._formats import RESULT_FORMATS, format_of, table, write
from gpusdp._formats.files import atomic_writer, remove_partial_files_of
from gpusdp._options.checked import METHODS, Options
from gpusdp._problem.problems import LMIProblem
from gpusdp._problem.result import Result
from gpusdp._problem.status import CLAIMS
from gpusdp._run.api import stream_jobs
from gpusdp._run.collect import Collector
from gpusdp._run.jobs import job_of
from gpusdp._run.reporting import progress_counter
from gpusdp._run.tasks import task_size

from . import pictures
from .arguments import PROVEN, UNPROVEN, check_names, check_target, options, problems
from .checkpoint import Checkpoint, fingerprint
from .summary import Summary

SCHEDULER_SECONDS = 10  # the timeout for connecting to Dask
# The options that affect the results. A checkpoint resumes only if they are unchanged.
CHECKPOINT_OPTIONS = ("backend", "kernels", "tol", "max_iterations", "matrices", "history")


def _outputs(arguments: argparse.Namespace, inputs: list[tuple[str, Any]]) -> list[Path | None]:
    """Returns the checked output path of each input. Without --output, each is None."""
    check_target(arguments.csv, (".csv",), arguments.files)
    if len(inputs) > 1 and arguments.plot:
        raise ValueError("--plot takes one input")
    if arguments.output is None:
        return [None] * len(inputs)
    stems = (Path(name).name.removesuffix(".gz").removesuffix(".txt") for name, _ in inputs)
    paths = [Path(arguments.output.replace("{}", Path(stem).stem)) for stem in stems]
    if len({*paths, arguments.csv}) <= len(paths):
        raise ValueError(
            "two outputs would have the same name; in --output, {} stands for each input's name"
        )
    for path, (_, source) in zip(paths, inputs, strict=True):
        check_target(path, RESULT_FORMATS, arguments.files)
        if format_of(path) == ".sol" and source.batch_size is not None:
            raise ValueError("a .sol file holds one solution; write a batch as .npz or .csv")
    return [*paths]


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ModuleNotFoundError:
        raise ImportError("--scheduler needs Dask: pip install distributed") from None
    return Client(address, timeout=SCHEDULER_SECONDS, set_as_default=False)


class Run:
    """One `gpusdp solve` command: its inputs, and the settings and files that they share."""

    def __init__(self, arguments: argparse.Namespace, stack: ExitStack) -> None:
        self.arguments = arguments
        method, method_settings = METHODS[arguments.method], dict(arguments.set)
        check_names(method_settings, method, f"method {arguments.method}")
        self.settings = options(arguments)
        self.settings["method"] = method(**method_settings)
        Options(**self.settings, chunk_size=arguments.chunk_size)  # validate before reading files
        self.inputs, self.plot = problems(arguments), pictures.plotter(arguments)
        self.outputs = _outputs(arguments, self.inputs)
        self.settings["matrices"] = any(path and format_of(path) != ".csv" for path in self.outputs)
        self.settings["history"] = self.plot is not None
        if arguments.scheduler:
            self.settings["executor"] = stack.enter_context(_client(arguments.scheduler))

        checked = Options(**self.settings, chunk_size=arguments.chunk_size)
        self.jobs = [job_of(source, checked) for _, source in self.inputs]
        self.steps, self.checkpoint = [task_size(job, checked) for job in self.jobs], None
        if arguments.checkpoint:
            recorded = {name: getattr(checked, name) for name in CHECKPOINT_OPTIONS}
            recorded |= {"method": arguments.method, "settings": method_settings}
            if checked.precision != "auto":  # so that manifests without this key still match
                recorded["precision"] = checked.precision
            data = [fingerprint(*each, bool(arguments.generate)) for each in self.inputs]
            self.checkpoint = Checkpoint(arguments.checkpoint, data, recorded, self.steps)
            self.steps = self.checkpoint.chunk_sizes
            for path in filter(None, (arguments.csv, arguments.plot, *self.outputs)):
                remove_partial_files_of(path)
        self.trials = self.checkpoint.trials() if self.checkpoint else {}
        self.rows = stack.enter_context(atomic_writer(arguments.csv)) if arguments.csv else None
        if self.rows:
            self.rows.write(table.csv_bytes([("input", *table.COLUMNS)]))

    def _chunks(self, index: int, verbose: bool) -> Iterator[tuple[int, Result, bool]]:
        """Yields (first index, result, whether the checkpoint had it) for each chunk in order."""
        source, step, checkpoint = self.inputs[index][1], self.steps[index], self.checkpoint
        starts, whole = range(0, source.batch_size or 1, step), source.batch_size is None
        saved = {first for first in starts if checkpoint and checkpoint.has(index, first)}
        job = self.jobs[index]
        pieces = (job if whole else job.part(slice(k, k + step)) for k in starts if k not in saved)
        checked = Options(**self.settings, verbose=verbose, trials=self.trials)
        solved = stream_jobs(pieces, job.size, checked)
        for first in starts:
            if checkpoint and first in saved:
                yield first, checkpoint.load(index, first), True
                continue
            result = next(solved)
            # A chunk that hit the time limit is not saved, so that resuming solves it again.
            if checkpoint and not np.any(np.asarray(result.status) == "time_limit"):
                checkpoint.save_trials(self.trials)
                checkpoint.save(index, first, result)
            yield first, result, False

    def solve(self, index: int) -> Summary:
        (name, source), output, arguments = self.inputs[index], self.outputs[index], self.arguments
        size, summary = source.batch_size, Summary(name)
        verbose = not (arguments.json or arguments.quiet)
        collector = Collector(size) if size is not None and (output or self.plot) else None
        with progress_counter(verbose and size is not None, size) as advance:
            for first, result, resumed in self._chunks(index, verbose and size is None):
                summary.add(result, resumed)
                if self.rows:
                    rows = table.result_rows(result, first)
                    self.rows.write(table.csv_bytes((name, *row) for row in rows))
                if collector:
                    collector.add(first, result)
                advance(np.size(result.status))
        result = collector.result() if collector else result
        if output:
            write(output, result)
        if self.plot:
            drawable = isinstance(source, LMIProblem) and size is None and source._form.n == 2
            figure = self.plot.region(source, result) if drawable else self.plot.convergence(result)
            pictures.save(figure, arguments.plot)
        return summary


def solve(arguments: argparse.Namespace) -> int:
    records = []
    with ExitStack() as stack:
        run = Run(arguments, stack)
        for summary in map(run.solve, range(len(run.inputs))):
            records.append(summary.record())
            if not arguments.json:
                print(summary, flush=True)
    if arguments.json:
        print(json.dumps(records))
    proven = all(status in CLAIMS for record in records for status in record["statuses"])
    return PROVEN if proven else UNPROVEN
