"""Problems and results in files."""

import io
import os
from pathlib import Path
from typing import IO, Any

from .._problem.problems import Problem
from .._problem.result import Result
from .._reductions.standard_form import as_lmi
from . import npz, sdpa_read, sdpa_write, sedumi, table
from .files import FormatError, atomic_writer, decode, read_bytes

PROBLEM_FORMATS = (".dat-s", ".dat-c", ".dat", ".mat", ".npz")
RESULT_FORMATS = (".npz", ".sol", ".csv")


def format_of(path: Path) -> str:
    """The ending that tells the format, whatever its case and with .gz and .txt set aside."""
    return Path(path.name.lower().removesuffix(".gz").removesuffix(".txt")).suffix


def check_format(path: Path, formats: tuple[str, ...]) -> str:
    if format_of(path) not in formats:
        raise ValueError(
            f"cannot write {path}: the name must end in {', '.join(formats)}, with or without .gz"
        )
    return format_of(path)


def read(path: str | os.PathLike[str]) -> Any:
    """Opens a problem or a stored result. The content tells the format, and gzip is undone.

    An SDPA file gives an `LMIProblem` with A0 = -F0 and A = F, a SeDuMi .mat file gives a
    `StandardProblem`, and an .npz file gives what `write` put in it.

    Raises:
        ValueError: If the content is wrong. The message names the file, the line and the cause.
    """
    path = Path(path)
    try:
        if path.is_file():
            with path.open("rb") as file:
                if file.peek(2).startswith(b"PK"):
                    return npz.load(file)
        content = read_bytes(path)
        if content.startswith(b"PK"):
            return npz.load(io.BytesIO(content))
        if content.startswith(b"MATLAB") or format_of(path) == ".mat":
            return sedumi.parse(content)
        if format_of(path) == ".npz":
            raise FormatError("this is not an .npz file")
        return sdpa_read.parse(decode(content), format_of(path) in (".dat-s", ".dat-c"))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def write(path: str | os.PathLike[str], item: Problem | Result) -> None:
    """Stores a problem or a result in the format that the name's ending says, atomically.

    Problems: .npz; or, for one problem, .dat-s, .dat-c, .dat (dense) or .mat.
    Results: .npz, .csv; or, for one problem, .sol (CSDP's format). Add .gz to compress.
    """
    if not isinstance(item, Problem | Result):
        raise TypeError(
            f"write(path, item) stores a problem or a result, not {type(item).__name__}"
        )
    path, is_problem = Path(path), isinstance(item, Problem)
    ending = check_format(path, PROBLEM_FORMATS if is_problem else RESULT_FORMATS)
    single = item.batch_size is None if isinstance(item, Problem) else isinstance(item.status, str)
    if ending not in (".npz", ".csv") and not single:
        raise ValueError(f"a {ending} file holds one problem; write a batch as .npz, or one member")
    with atomic_writer(path) as file:
        if ending == ".npz":
            npz.save(file, item)
        elif isinstance(item, Problem):
            _write_problem(file, ending, item)
        elif ending == ".csv":
            file.write(table.csv_bytes([table.COLUMNS, *table.result_rows(item)]))
        elif item.S is None:
            raise ValueError("a .sol file needs the matrices; solve with matrices=True")
        else:
            file.writelines(line.encode() for line in sdpa_write.solution_lines(item))


def _write_problem(file: IO[bytes], ending: str, problem: Problem) -> None:
    if ending == ".mat":
        sedumi.save(file, as_lmi(problem._form))
    elif ending != ".dat-c" and any(block.is_complex for block in problem._form.blocks):
        raise ValueError(f"a complex problem cannot be written as {ending}; use .dat-c or .npz")
    else:
        file.writelines(
            line.encode()
            for line in sdpa_write.problem_lines(as_lmi(problem._form), ending != ".dat")
        )
