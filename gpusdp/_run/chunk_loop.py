"""Prepares a batch, and runs some work on each of its chunks."""

from gpusdp._options.checked import Options
from gpusdp._plan.prepared import PreparedForGpu, prepare
from gpusdp._problem.form import Form
from gpusdp._reductions.structure import Route

from .cpu_loop import CpuLoop
from .gpu_loop import GpuLoop
from .ledger import Ledger, Work
from .reporting import announce


def run_chunks(form: Form, route: Route, options: Options, work: Work, ledger: Ledger) -> None:
    """Raises `GpuFailure` if a GPU fails that the caller has not asked for by name."""
    prepared = options.cached(("prepared", route), lambda: prepare(form, route, options))
    ledger.finished = 0
    if isinstance(prepared, PreparedForGpu):
        GpuLoop(prepared, form, options, work, ledger).run()
    else:
        announce(prepared, options)
        CpuLoop(prepared, form, options, work, ledger).run()
