"""Defines the command line's arguments, and converts them to problems and solver options."""

import argparse
import ast
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpusdp import __version__, generators
from gpusdp._formats import check_format, read
from gpusdp._options.checked import METHODS, PRECISION_NAMES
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
  1    some answer makes no claim, a check failed, or backends disagree
  2    a bad argument or file
  3    the backend, an optional package or enough memory is missing
  130  interrupted"""


def _setting(text: str) -> tuple[str, Any]:
    """Parses NAME=VALUE. The value is a Python literal, or else a string."""
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    try:
        return name.replace("-", "_"), ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name.replace("-", "_"), value


def _add_problems(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "files",
        nargs="*",
        type=Path,
        metavar="FILE",
        help="SDPA, SeDuMi .mat, CBF or .npz; may be gzipped",
    )
    add("--generate", choices=FAMILIES, metavar="FAMILY", help=f"one of: {', '.join(FAMILIES)}")
    add("--batch", type=int, metavar="N", help="how many problems to generate")
    add("--seed", type=int, help="of the generator (default 0)")
    add(
        "--param",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="of the family, as in n=10 or orders=5,5",
    )


def _add_options(command: argparse.ArgumentParser, one_backend: bool = True) -> None:
    add = command.add_argument
    if one_backend:
        add("--backend", choices=("auto", "numpy", "cupy"), default="auto")
        add("--no-kernels", action="store_true", help="run the portable code alone")
    add("--device", type=int, help="the GPU's number")
    add("--tol", type=float, help="the largest error of an optimal answer (default 1e-8)")
    add("--precision", choices=PRECISION_NAMES, help="of the arithmetic (default auto)")
    add("--max-iterations", type=int, metavar="N")
    add("--time-limit", type=float, metavar="SECONDS", help="for each input")
    add("--threads", type=int, metavar="N")
    add("--json", action="store_true", help="print JSON, and nothing else")
    add("--plot", type=Path, metavar="FILE", help="save a picture")


def parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "epilog": _EXIT_CODES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    top = argparse.ArgumentParser(
        "gpusdp", description="Solves semidefinite programs, one or many.", **style
    )
    top.add_argument("--version", action="version", version=f"gpusdp {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, **style)

    solve = command("solve", "solve files or a generated batch")
    _add_problems(solve)
    _add_options(solve)
    add = solve.add_argument
    add("--method", choices=METHODS, default="homogeneous")
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an argument of the method, as in direction=nt",
    )
    add(
        "-o",
        "--output",
        metavar="FILE",
        help=".npz, .csv, or .sol in CSDP's format; {} stands for the input's name",
    )
    add("--csv", type=Path, metavar="FILE", help="a row for each problem of every input")
    add(
        "--checkpoint",
        type=Path,
        metavar="FOLDER",
        help="save finished chunks here, and resume from them",
    )
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster that runs the chunks")
    add("--chunk-size", type=int, metavar="N", help="problems that are saved or sent together")
    add("-q", "--quiet", action="store_true", help="no iteration log and no progress bar")

    check = command("check", "say whether a solution, gpusdp's or another's, bears out its status")
    check.add_argument("problem", type=Path, metavar="PROBLEM")
    check.add_argument("solution", type=Path, metavar="SOLUTION", help=".npz, or in CSDP's format")
    check.add_argument(
        "--status", choices=ORDINARY_CLAIMS, help="to test (default: the file's, or any)"
    )
    check.add_argument("--tol", type=float, default=1e-8, help="as for solve")
    check.add_argument("--json", action="store_true", help="print JSON, and nothing else")

    center = command("center", "find the weighted analytic centre of a problem's region")
    _add_problems(center)
    _add_options(center)
    center.add_argument("--weights", type=float, nargs="+", help="one for each block")
    center.add_argument("--start", type=float, nargs="+")

    compare = command("compare", "time the same problems on every backend, and compare the answers")
    _add_problems(compare)
    _add_options(compare, one_backend=False)
    add = compare.add_argument
    add("--methods", choices=METHODS, nargs="+", default=["homogeneous"])
    add("--backends", choices=("numpy", "cupy"), nargs="+", default=["numpy", "cupy"])
    add("--sizes", type=int, nargs="+", metavar="N", help="batch sizes to compare at")
    add("--repeats", type=int, default=1, metavar="N")
    add("-o", "--output", type=Path, metavar="FILE", help=".json or .csv")

    convert = command("convert", "write a problem or a result in another format")
    convert.add_argument("source", type=Path)
    convert.add_argument(
        "target",
        type=Path,
        help=".dat-s, .dat-c, .dat, .mat, .cbf, .npz, .sol or .csv; add .gz to compress",
    )

    info = command("info", "say which backends and kernels work here, and why the others do not")
    info.add_argument("--check", action="store_true", help="run a self-test, and print a report")
    info.add_argument("--json", action="store_true")
    return top


def check_names(settings: dict[str, Any], function: Callable[..., Any], what: str) -> None:
    """Raises if a setting is not a parameter of `function`."""
    known = [
        name for name in inspect.signature(function).parameters if name not in ("batch", "seed")
    ]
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
        single = arguments.batch is None
        return [
            (
                arguments.generate,
                family(**settings) if single else Recipe(family, arguments.batch, **settings),
            )
        ]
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
    given = {
        name: getattr(arguments, name)
        for name in names
        if getattr(arguments, name, None) is not None
    }
    return given | ({"kernels": False} if getattr(arguments, "no_kernels", False) else {})


def check_target(path: Path | None, formats: tuple[str, ...], sources: list[Path]) -> None:
    """Rejects an unusable output path before any work is done."""
    if path is None:
        return
    check_format(path, formats)
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(
            f"cannot write {path}: "
            + ("it is a folder" if path.is_dir() else f"the folder {path.parent} does not exist")
        )
    if path.exists() and any(path.samefile(source) for source in sources):
        raise ValueError(f"{path} is also an input; choose another name")
