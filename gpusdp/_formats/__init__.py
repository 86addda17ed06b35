"""`read` and `write`, which choose the file format for a problem or a result."""

import io
import os
import warnings
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from gpusdp._problem.infinite import infinite_rows
from gpusdp._problem.problems import LMIProblem, Problem, StandardProblem
from gpusdp._problem.result import Result
from gpusdp._reductions.standard_form import as_lmi

from . import cbf_read, cbf_write, npz, npz_read, sdpa_read, sdpa_write, sedumi, table
from .files import FormatError, atomic_writer, decode, read_bytes

PROBLEM_FORMATS = (".dat-s", ".dat-c", ".dat", ".mat", ".cbf", ".npz")
RESULT_FORMATS = (".npz", ".sol", ".csv")

if TYPE_CHECKING:

    class Stored(LMIProblem, StandardProblem, Result):
        """What a type checker assumes that `read` returns.

        The file decides the class, so a union would force a cast on every caller. This type is
        accepted as any of the three, yet an editor completes its fields and a typo is an error.
        """

else:
    Stored = LMIProblem | StandardProblem | Result


def format_of(path: Path) -> str:
    """Returns the extension that names the format, in lower case and ignoring .gz and .txt."""
    return Path(path.name.lower().removesuffix(".gz").removesuffix(".txt")).suffix


def check_format(path: Path, formats: tuple[str, ...]) -> str:
    """Returns the path's format, and raises ValueError unless it is one of `formats`."""
    if format_of(path) not in formats:
        raise ValueError(
            f"cannot write {path}: the name must end in {', '.join(formats)}, with or without .gz"
        )
    return format_of(path)


def read(path: str | os.PathLike[str]) -> Stored | Any:
    """Reads a problem or a stored result from a file.

    The format is detected from the content, and gzip is decompressed.

    Parameters
    ----------
    path : str or path-like
        An SDPA, SeDuMi (.mat), CBF or .npz file.

    Returns
    -------
    LMIProblem, StandardProblem or Result
        An SDPA file gives an `LMIProblem` with ``A0 = -F0`` and ``A = F``. A SeDuMi file gives a
        `StandardProblem`, a CBF file gives either form, and an .npz file gives what `write` stored.

    Raises
    ------
    ValueError
        If the content is invalid. The message names the file, the cause and, for text, the line.
    OSError
        If the file cannot be opened.

    See Also
    --------
    write : Stores a problem or a result.

    Examples
    --------
    This SDPA file says: minimise x subject to ``x - 2 >= 0``.

    >>> with open("tiny.dat-s", "w") as file:
    ...     for line in ["1", "1", "1", "1.0", "0 1 1 1 2.0", "1 1 1 1 1.0"]:
    ...         print(line, file=file)
    >>> round(float(gpusdp.solve(gpusdp.read("tiny.dat-s")).objective), 6)
    2.0
    """
    path = Path(path)
    try:
        if path.is_file():
            with path.open("rb") as file:
                if file.peek(2).startswith(b"PK"):
                    return npz_read.load(file)
        content = read_bytes(path)
        if content.startswith(b"PK"):
            return npz_read.load(io.BytesIO(content))
        if content.startswith(b"MATLAB") or format_of(path) == ".mat":
            return sedumi.parse(content)
        if format_of(path) == ".npz":
            raise FormatError("this is not an .npz file")
        text = decode(content)
        if format_of(path) == ".cbf" or cbf_read.START.match(text):
            return cbf_read.parse(text)
        return sdpa_read.parse(text, format_of(path) in (".dat-s", ".dat-c"))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def write(path: str | os.PathLike[str], item: Problem | Result) -> None:
    """Writes a problem or a result in the format that the file's extension names.

    The write is atomic: an existing file is replaced only once the new one is complete. SDPA files
    hold the LMI form and SeDuMi files the standard form, so a problem of the other form is written
    as its dual, whose objective has the opposite sign.

    Parameters
    ----------
    path : str or path-like
        The file to write. Use .npz for anything; .dat-s, .dat-c (complex), .dat (dense), .mat or
        .cbf for one problem; .csv for a table of results; or .sol (CSDP's format) for one result.
        Add .gz to compress.
    item : LMIProblem, StandardProblem or Result
        What to store.

    Raises
    ------
    ValueError
        If the extension is unknown, or the format cannot hold the item.
    TypeError
        If `item` is neither a problem nor a result.

    Warns
    -----
    UserWarning
        If the format drops the objective's constant term or a maximisation. Both survive in .cbf
        and .npz.

    See Also
    --------
    read : Reads any of these formats except .csv and .sol.

    Examples
    --------
    >>> batch = gpusdp.generators.max_cut(5, batch=3)
    >>> gpusdp.write("first.dat-s.gz", batch[0])
    >>> gpusdp.write("results.npz", gpusdp.solve(batch))
    >>> gpusdp.read("results.npz").status.tolist()
    ['optimal', 'optimal', 'optimal']
    """
    if not isinstance(item, Problem | Result):
        raise TypeError(
            f"write(path, item) stores a problem or a result, not {type(item).__name__}"
        )
    path, is_problem = Path(path), isinstance(item, Problem)
    ending = check_format(path, PROBLEM_FORMATS if is_problem else RESULT_FORMATS)
    if isinstance(item, Problem):
        item._concrete()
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


def _check_fit(ending: str, problem: Problem) -> None:
    """Raises if the format cannot hold the problem, and warns if it loses the offset or sense."""
    blocks = problem._form.blocks
    for j in infinite_rows(problem._form):
        raise ValueError(f"block {j} has an infinite bound, which {ending} cannot hold; use .npz")
    if ending not in (".mat", ".dat-c") and any(block.is_complex for block in blocks):
        raise ValueError(f"a complex problem cannot be written as {ending}; use .dat-c or .npz")
    for cone in (block.cone for block in blocks if ending != ".cbf"):
        if not cone.is_symmetric:
            raise ValueError(f"{cone.name} cones cannot be written as {ending}; use .cbf or .npz")
    if ending != ".cbf" and (problem.offset or problem.maximize):
        warnings.warn(
            f"a {ending} file has no constant term and no maximum, so the problem's objective is "
            f"{problem.offset!r} {'-' if problem.maximize else '+'} the minimum that is written; "
            ".cbf and .npz keep both",
            stacklevel=4,
        )


def _write_problem(file: IO[bytes], ending: str, problem: Problem) -> None:
    _check_fit(ending, problem)
    if ending == ".mat":
        sedumi.save(file, as_lmi(problem._form))
    elif ending == ".cbf":
        file.writelines(text.encode() for text in cbf_write.problem_sections(problem._form))
    else:
        lines = sdpa_write.problem_lines(as_lmi(problem._form), ending != ".dat")
        file.writelines(line.encode() for line in lines)
