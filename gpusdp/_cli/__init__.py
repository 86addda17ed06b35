"""The command line."""

import argparse
import os
import sys
from collections.abc import Sequence

from gpusdp._backend.cupy.compiling import exit_if_compiling
from gpusdp._backend.failure import BackendUnavailable

from .arguments import BAD_INPUT, CANNOT_RUN, INTERRUPTED, parser
from .check import check
from .commands import center, compare, convert
from .info import info
from .solve import solve

_COMMANDS = {
    "solve": solve,
    "check": check,
    "center": center,
    "convert": convert,
    "compare": compare,
    "info": info,
}


def main(argv: Sequence[str] | None = None) -> int:
    code = _run(parser().parse_args(argv))
    if argv is None:  # the command is the whole process, and its files are closed
        exit_if_compiling(code)
    return code


def _run(arguments: argparse.Namespace) -> int:
    try:
        return _COMMANDS[arguments.command](arguments)
    except BrokenPipeError:  # as in `gpusdp solve ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return INTERRUPTED
    except KeyboardInterrupt:
        hint = "; run the same command to resume" if getattr(arguments, "checkpoint", None) else ""
        return _fail(f"interrupted{hint}", INTERRUPTED)
    except (BackendUnavailable, MemoryError, ImportError) as error:
        return _fail(str(error) or "out of memory", CANNOT_RUN)
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        return _fail(message, BAD_INPUT)
    except (ValueError, TypeError) as error:
        return _fail(str(error), BAD_INPUT)


def _fail(message: str, code: int) -> int:
    print(f"gpusdp: {message}", file=sys.stderr)
    return code
