"""The --plot flag. Matplotlib is loaded only if it is used."""

import argparse
from pathlib import Path
from typing import Any

from gpusdp._formats.files import atomic_writer

from .arguments import check_target


def plotter(arguments: argparse.Namespace) -> Any:
    """Checks the --plot path and returns the plot module, or returns None without the flag."""
    if arguments.plot is None:
        return None
    check_target(arguments.plot, (".png", ".svg", ".pdf"), arguments.files)
    from gpusdp import plot

    plot.pyplot.switch_backend("agg")
    return plot


def save(figure: Any, path: Path) -> None:
    with atomic_writer(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
