"""Defines the command line's arguments, and converts them to problems and solver options."""

import argparse
import ast
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpusdp import __version__, generators
from gpusdp._formats import check_format, read
from gpusdp._options.checked import BACKEND_NAMES, METHODS, PRECISION_NAMES
from gpusdp._problem.problems import Problem
from gpusdp._problem.recipe import Recipe
from gpusdp._problem.status import ORDINARY_CLAIMS

PROVEN, UNPROVEN, BAD_INPUT, CANNOT_RUN, INTERRUPTED = 0, 1, 2, 3, 130
FAMILIES = {
    name.replace("_", "-"): getattr(generators, name)
    for name in generators.__all__
    if name.islower()
}
_EXIT_CODES = """exit codes:
  0    every answer is proven: optimal, infeasible or unbounded
  1    an answer is not proven, the self-test failed, or backends disagree
  2    an argument or a file is invalid
  3    the backend or an optional package is missing, or memory ran out
  130  interrupted"""


def _setting(text: str) -> tuple[str, Any]:
    """Parses NAME=VALUE. The value is a Python literal, or else a string."""
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    try:
        return name.replace("-", "_"), ast.literal_eval(value)
    except ValueError, SyntaxError:
        return name.replace("-", "_"), value


def _add_settings(command: argparse.ArgumentParser, flag: str, purpose: str) -> None:
    add = command.add_argument
    add(flag, type=_setting, action="append", default=[], metavar="NAME=VALUE", help=purpose)


def _add_problems(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    formats = "problem files: SDPA, SeDuMi .mat, CBF or .npz, optionally gzipped"
    families = f"generate the problems instead of reading files; one of {', '.join(FAMILIES)}"
    add("files", nargs="*", type=Path, metavar="FILE", help=formats)
    add("--generate", choices=FAMILIES, metavar="FAMILY", help=families)
    add("--batch", type=int, metavar="N", help="the number of problems to generate")
    add("--seed", type=int, help="the generator's random seed (default 0)")
    _add_settings(command, "--param", "a parameter of the family, such as n=10 or orders=5,5")


def _add_options(command: argparse.ArgumentParser, one_backend: bool = True) -> None:
    add = command.add_argument
    if one_backend:
        add("--backend", choices=BACKEND_NAMES, default="auto", help="(default auto)")
        add("--no-kernels", action="store_true", help="use no compiled kernels (slower)")
    add("--device", type=int, help="the number of the GPU to use")
    add("--tol", type=float, help="the largest error of an optimal answer (default 1e-8)")
    add("--precision", choices=PRECISION_NAMES, help="the arithmetic to use (default auto)")
    add("--max-iterations", type=int, metavar="N", help="the iteration limit for each problem")
    add("--time-limit", type=float, metavar="SECONDS", help="the time limit for each input")
    add("--threads", type=int, metavar="N", help="the number of CPU cores to use (default all)")
    add("--json", action="store_true", help="print only JSON")
    add("--plot", type=Path, metavar="FILE", help="save a plot as .png, .svg or .pdf")


def parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "epilog": _EXIT_CODES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    top = argparse.ArgumentParser(
        "gpusdp", description="Solves semidefinite programs, singly or in batches.", **style
    )
    top.add_argument("--version", action="version", version=f"gpusdp {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, **style)

    solve = command("solve", "solve files or a generated batch")
    _add_problems(solve)
    _add_options(solve)
    add = solve.add_argument
    add("--method", choices=METHODS, default="homogeneous", help="(default homogeneous)")
    _add_settings(solve, "--set", "an argument of the method, such as direction=nt")
    output = "write the result as .npz, .csv or .sol (CSDP's format); {} becomes the input's name"
    add("-o", "--output", metavar="FILE", help=output)
    add("--csv", type=Path, metavar="FILE", help="write a row for each problem of every input")
    add("--checkpoint", type=Path, metavar="FOLDER", help="save and resume finished chunks here")
    add("--scheduler", metavar="ADDRESS", help="solve on the Dask cluster at this address")
    add("--chunk-size", type=int, metavar="N", help="the number of problems saved or sent at once")
    add("-q", "--quiet", action="store_true", help="print no iteration log or progress bar")

    check = command("check", "verify a solution from gpusdp or from another solver")
    add = check.add_argument
    add("problem", type=Path, metavar="PROBLEM", help="the problem file")
    add("solution", type=Path, metavar="SOLUTION", help="an .npz result, or a CSDP solution file")
    add("--status", choices=ORDINARY_CLAIMS, help="the claim to test (default: the file's, or any)")
    add("--tol", type=float, default=1e-8, help="the largest error to accept (default 1e-8)")
    add("--json", action="store_true", help="print only JSON")

    center = command("center", "find the weighted analytic centre of a feasible region")
    _add_problems(center)
    _add_options(center)
    center.add_argument("--weights", type=float, nargs="+", help="one positive weight per block")
    center.add_argument("--start", type=float, nargs="+", help="the starting point")

    compare = command("compare", "compare the speed and the answers of backends and methods")
    _add_problems(compare)
    _add_options(compare, one_backend=False)
    add = compare.add_argument
    add("--methods", choices=METHODS, nargs="+", default=["homogeneous"])
    add("--backends", choices=BACKEND_NAMES[1:], nargs="+", default=["numpy", "cupy"])
    add("--sizes", type=int, nargs="+", metavar="N", help="the batch sizes to compare")
    add("--repeats", type=int, default=1, metavar="N", help="the number of timed runs (default 1)")
    add("-o", "--output", type=Path, metavar="FILE", help="write the table as .json or .csv")

    convert = command("convert", "write a problem or a result in another format")
    endings = ".dat-s, .dat-c, .dat, .mat, .cbf, .npz, .sol or .csv; add .gz to compress"
    convert.add_argument("source", type=Path, help="the file to read")
    convert.add_argument("target", type=Path, help=f"the file to write: {endings}")

    info = command("info", "list which backends and kernels work here, and why the others do not")
    info.add_argument("--check", action="store_true", help="run a self-test, and print a report")
    info.add_argument("--json", action="store_true", help="print only JSON")
    return top


def check_names(settings: dict[str, Any], function: Callable[..., Any], what: str) -> None:
    """Raises if a setting is not a parameter of `function`."""
    parameters = inspect.signature(function).parameters
    known = [name for name in parameters if name not in ("batch", "seed")]
    for name in settings.keys() - known:
        raise ValueError(f"{what} has no parameter {name!r}; it has {', '.join(known)}")


def problems(arguments: argparse.Namespace) -> list[tuple[str, Problem | Recipe]]:
    """Returns each input with its name. All files are read first, so a bad one fails early."""
    if bool(arguments.files) == bool(arguments.generate):
        raise ValueError("give either files or --generate FAMILY")
    if arguments.generate:
        family, settings = FAMILIES[arguments.generate], dict(arguments.param)
        check_names(settings, family, arguments.generate)
        settings["seed"] = arguments.seed or 0
        if arguments.batch is None:
            return [(arguments.generate, family(**settings))]
        return [(arguments.generate, Recipe(family, arguments.batch, **settings))]
    if arguments.param or arguments.batch is not None or arguments.seed is not None:
        raise ValueError("--batch, --seed and --param go with --generate, not with files")
    inputs = [(str(path), read(path)) for path in arguments.files]
    for name, item in inputs:
        if not isinstance(item, Problem):
            raise ValueError(f"{name} holds a result, not a problem")
    return inputs


def options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Returns the solver options that the flags give."""
    names = "backend", "device", "tol", "precision", "max_iterations", "time_limit", "threads"
    given = {name: value for name in names if (value := getattr(arguments, name, None)) is not None}
    return given | ({"kernels": False} if getattr(arguments, "no_kernels", False) else {})


def check_target(path: Path | None, formats: tuple[str, ...], sources: list[Path]) -> None:
    """Rejects an unusable output path before any work is done."""
    if path is None:
        return
    check_format(path, formats)
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {path.parent} does not exist")
    if path.exists() and any(path.samefile(source) for source in sources):
        raise ValueError(f"{path} is also an input; choose another name")
