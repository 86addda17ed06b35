"""`gpusdp solve`."""

import argparse
import json
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from .._compare import finite_or_none
from .._formats import RESULT_FORMATS, format_of, table, write
from .._formats.files import atomic_writer
from .._problem import LMIProblem
from .._result import Result
from .._solve.api import solve_stream
from .._solve.collect import Collector
from .._solve.inputs import form_of
from .._solve.options import METHODS, Options
from .._solve.reporting import progress_counter
from .._solve.tasks import task_size
from .._status import CLAIMS
from . import pictures
from .arguments import PROVEN, UNPROVEN, check_names, check_target, options, problems
from .checkpoint import Checkpoint, fingerprint

SCHEDULER_SECONDS = 10


class Summary:
    """What is printed about one input, gathered chunk by chunk."""

    def __init__(self, name: str) -> None:
        self.name, self.started = name, time.perf_counter()
        self.statuses, self.backends = Counter[str](), dict[str, None]()
        self.iterations, self.worst, self.resumed = 0, 0.0, 0
        self.single: dict[str, Any] = {}

    def add(self, result: Result, resumed: bool) -> None:
        self.statuses.update(np.atleast_1d(result.status).tolist())
        self.backends[result.backend] = None
        self.iterations += int(np.sum(result.iterations))
        self.worst = float(np.max(np.abs(result.errors), initial=self.worst))
        self.resumed += np.size(result.status) * resumed
        if isinstance(result.status, str):
            self.single = {"status": result.status, "iterations": int(result.iterations)}
            self.single |= {
                name: finite_or_none(float(getattr(result, name)))
                for name in ("objective", "dual_objective")
            }
            vectors = {name: getattr(result, name) for name in ("errors", "x", "y", "u")}
            self.single |= {
                name: [*map(finite_or_none, v.tolist())]
                for name, v in vectors.items()
                if v is not None
            }

    def record(self) -> dict[str, Any]:
        size = self.statuses.total()
        return {
            "input": self.name,
            "problems": size,
            "statuses": dict(self.statuses.most_common()),
            "mean_iterations": self.iterations / max(1, size),
            "worst_error": finite_or_none(self.worst),
            "resumed": self.resumed,
            "seconds": time.perf_counter() - self.started,
            "backend": "; ".join(self.backends),
            **self.single,
        }

    def __str__(self) -> str:
        record = self.record()
        size, seconds = record["problems"], record["seconds"]
        ending = f"largest error {self.worst:.1e}, {seconds:.2f} s on {record['backend']}"
        if self.single:
            objective = (
                "" if record["objective"] is None else f", objective {record['objective']:.9g}"
            )
            return f"{self.name}: {record['status']}{objective}, {self.iterations} iterations, {ending}"
        resumed = f", {self.resumed:,} of them from the checkpoint" if self.resumed else ""
        lines = [
            f"{self.name}: {size:,} problems{resumed}, {(size - self.resumed) / seconds:,.0f} per second"
        ]
        lines += [f"  {status:<18}{count:>10,}" for status, count in record["statuses"].items()]
        return "\n".join(
            [*lines, f"  {record['mean_iterations']:.1f} iterations on average, {ending}"]
        )


def _outputs(arguments: argparse.Namespace, inputs: list[tuple[str, Any]]) -> list[Path | None]:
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


def _chunks(
    index: int, source: Any, step: int, checkpoint: Checkpoint | None, settings: dict[str, Any]
) -> Iterator[tuple[int, Result, bool]]:
    """(first problem, result, whether it was saved before) for each chunk, in order."""
    starts = range(0, source.batch_size or 1, step)
    saved = {first for first in starts if checkpoint and checkpoint.has(index, first)}
    whole = source.batch_size is None
    pieces = (
        source if whole else source[first : first + step] for first in starts if first not in saved
    )
    solved = solve_stream(pieces, **settings)
    for first in starts:
        result = checkpoint.load(index, first) if checkpoint and first in saved else next(solved)
        # What ran out of time is not finished, and gets another go on resuming.
        if (
            checkpoint
            and first not in saved
            and not np.any(np.asarray(result.status) == "time_limit")
        ):
            checkpoint.save(index, first, result)
        yield first, result, first in saved


def solve(arguments: argparse.Namespace) -> int:
    check_names(dict(arguments.set), METHODS[arguments.method], f"method {arguments.method}")
    settings = options(arguments) | {"method": METHODS[arguments.method](**dict(arguments.set))}
    Options(**settings, chunk_size=arguments.chunk_size)
    inputs, plot = problems(arguments), pictures.plotter(arguments)
    outputs, talks = _outputs(arguments, inputs), not (arguments.json or arguments.quiet)
    matrices = any(path is not None and format_of(path) != ".csv" for path in outputs)
    settings |= {"matrices": matrices, "history": plot is not None}
    records = []
    with ExitStack() as stack:
        if arguments.scheduler:
            settings["executor"] = stack.enter_context(_client(arguments.scheduler))
        planning = Options(**settings, chunk_size=arguments.chunk_size)
        steps = [
            task_size(form_of(s, planning) if hasattr(s, "_form") else s, planning)
            for _, s in inputs
        ]
        checkpoint = None
        if arguments.checkpoint:
            decisive = {
                name: getattr(planning, name)
                for name in ("backend", "kernels", "tol", "max_iterations", "matrices", "history")
            }
            decisive |= {"method": arguments.method, "settings": dict(arguments.set)}
            checkpoint = Checkpoint(
                arguments.checkpoint, [fingerprint(*each) for each in inputs], decisive, steps
            )
            steps = checkpoint.chunk_sizes
        rows = stack.enter_context(atomic_writer(arguments.csv)) if arguments.csv else None
        if rows:
            rows.write(table.csv_bytes([("input", *table.COLUMNS)]))

        for index, ((name, source), output) in enumerate(zip(inputs, outputs, strict=True)):
            size, summary = source.batch_size, Summary(name)
            collector = Collector(size) if size is not None and (output or plot) else None
            own = settings | {"verbose": talks and size is None and not arguments.scheduler}
            with progress_counter(talks and size is not None, size) as advance:
                for first, result, resumed in _chunks(index, source, steps[index], checkpoint, own):
                    summary.add(result, resumed)
                    if rows:
                        rows.write(
                            table.csv_bytes(
                                (name, *row) for row in table.result_rows(result, first)
                            )
                        )
                    if collector:
                        collector.add(first, result)
                    advance(np.size(result.status))
            records.append(summary.record())
            if not arguments.json:
                print(summary, flush=True)
            result = collector.result() if collector else result
            if output:
                write(output, result)
            if plot:
                drawable = isinstance(source, LMIProblem) and size is None and source._form.n == 2
                pictures.save(
                    plot.region(source, result) if drawable else plot.convergence(result),
                    arguments.plot,
                )
    if arguments.json:
        print(json.dumps(records))
    return (
        PROVEN
        if all(status in CLAIMS for record in records for status in record["statuses"])
        else UNPROVEN
    )
