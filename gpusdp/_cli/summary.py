"""The summary that `gpusdp solve` prints for one input, accumulated chunk by chunk."""

import time
from collections import Counter
from typing import Any

import numpy as np

from gpusdp._formats.table import finite_or_none
from gpusdp._problem.result import Result


class Summary:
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
            for name in ("objective", "dual_objective"):
                self.single[name] = finite_or_none(float(getattr(result, name)))
            for name in ("errors", "x", "y", "u"):
                if (vector := getattr(result, name)) is not None:
                    self.single[name] = [*map(finite_or_none, vector.tolist())]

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
            value = record["objective"]
            objective = "" if value is None else f", objective {value:.9g}"
            outcome = f"{record['status']}{objective}, {self.iterations} iterations"
            return f"{self.name}: {outcome}, {ending}"
        resumed = f", {self.resumed:,} of them from the checkpoint" if self.resumed else ""
        rate = (size - self.resumed) / seconds
        lines = [f"{self.name}: {size:,} problems{resumed}, {rate:,.0f} per second"]
        lines += [f"  {status:<18}{count:>10,}" for status, count in record["statuses"].items()]
        lines.append(f"  {record['mean_iterations']:.1f} iterations on average, {ending}")
        return "\n".join(lines)
