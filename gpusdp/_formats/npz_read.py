"""Reads the .npz format that npz.py writes. An error names the unknown or malformed entry."""

import re
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.memory import require_memory
from gpusdp._problem.cone_types import EXPONENTIAL, NAMED_CONES, ConeType, stored_cone
from gpusdp._problem.form import ArrayNames
from gpusdp._problem.problems import LMIProblem, StandardProblem
from gpusdp._problem.result import Result

from .files import FormatError
from .npz import BLOCK_FIELDS, VERSION
from .npz_entries import (
    FLAGS,
    NUMBERS,
    READ_ERRORS,
    REAL,
    TEXT,
    WHOLE,
    Entries,
    Shape,
    malformed,
    require_shape,
)

_HEADER = "gpusdp_format|kind"
_SPARSE_PARTS = ("values", "coords", "shape")
# A result's plain arrays, with the shape of each for one problem.
_RESULT_SHAPES: dict[str, Shape] = {
    **dict.fromkeys(("objective", "dual_objective", "iterations"), ()),
    **dict.fromkeys(("x", "y", "u"), (None,)),
    "errors": (6,),
}


def _is_stored(entries: Entries, name: str) -> bool:
    return name in entries or any(f"{name}.{part}" in entries for part in _SPARSE_PARTS)


def _dense_or_sparse(entries: Entries, name: str) -> Any:
    if name in entries or not _is_stored(entries, name):
        return entries.take(name, NUMBERS)
    shape = entries.take(f"{name}.shape", WHOLE, (None,))
    if len(shape) not in (2, 3) or (shape < 0).any():
        raise malformed(f"{name}.shape", f"must be two or three lengths, not {shape[:4].tolist()}")
    values = entries.take(f"{name}.values", NUMBERS, (None,))
    coords = entries.take(f"{name}.coords", WHOLE)
    if coords.shape != (wanted := (len(shape), len(values))):
        others = f"'{name}.shape' and '{name}.values'"
        raise malformed(f"{name}.coords", f"has shape {coords.shape}, but {others} need {wanted}")
    if ((coords < 0) | (coords >= shape[:, None])).any():
        raise malformed(f"{name}.coords", f"has an index outside '{name}.shape', {shape.tolist()}")
    try:
        return sp.coo_array((values, tuple(coords)), shape=tuple(shape.tolist()))
    except (ValueError, TypeError, OverflowError) as error:
        raise malformed(f"{name}.values", f"makes no sparse array ({error})") from None


def _numbered(entries: Entries, name: str, count: int, counter: str) -> list[np.ndarray]:
    """Reads the entries NAME.0, NAME.1 and so on. `counter` is the entry that gave `count`."""
    declared = f"but {counter!r} gives {count} blocks"
    if count < 0:
        raise malformed(counter, "is negative")
    wanted = dict.fromkeys(f"{name}.{j}" for j in range(min(count, len(entries.names))))
    for entry in entries.names:
        if re.fullmatch(rf"{name}\.\d+", entry) and entry not in wanted:
            raise malformed(entry, f"is there, {declared}")
    for entry in wanted:
        if entry not in entries:
            raise malformed(entry, f"is missing, {declared}")
    return [entries.take(entry, NUMBERS) for entry in wanted]


def _constants(entries: Entries, name: str) -> list[tuple[Any, ConeType]]:
    """Returns the constant and the cone of each block."""
    vectors = entries.take("diagonal", FLAGS, (None,)).tolist()
    arrays = _numbered(entries, name, len(vectors), "diagonal")
    cones, lengths = [""] * len(arrays), [1] * len(arrays)
    if "cones" in entries or "lengths" in entries:
        cones = entries.take("cones", TEXT, (len(arrays),)).tolist()
        lengths = entries.take("lengths", WHOLE, (len(arrays),)).tolist()
    blocks = []
    for j, (array, is_vector, cone, length) in enumerate(
        zip(arrays, vectors, cones, lengths, strict=True)
    ):
        if cone and cone not in NAMED_CONES:
            raise malformed("cones", f"puts block {j} in the unknown cone {cone!r}")
        if cone and not is_vector:
            raise malformed("diagonal", f"makes block {j} a matrix, but 'cones' makes it a vector")
        if array.ndim - (1 if is_vector else 2) not in (0, 1):
            cause = f"but 'diagonal' makes it a {'vector' if is_vector else 'matrix'}"
            raise malformed(f"{name}.{j}", f"has shape {array.shape}, {cause}")
        usual = {"": 1, EXPONENTIAL.name: EXPONENTIAL.length}.get(cone, length)
        if length != usual or length < 1 or array.shape[-1] % length:
            raise malformed("lengths", f"has {length} for '{name}.{j}', which does not fit it")
        blocks.append((array, stored_cone(is_vector, cone, length)))
    return blocks


def _problem(entries: Entries, kind: str) -> LMIProblem | StandardProblem:
    vector, constant, _, E, f, *_ = ArrayNames.of(kind == "standard")
    entries.require_known(
        rf"{_HEADER}|diagonal|cones|lengths|offset|maximize|{vector}|{f}|{constant}\.\d+"
        rf"|({E}|A\.\d+)(\.({'|'.join(_SPARSE_PARTS)}))?"
    )
    blocks = _constants(entries, constant)
    given: dict[str, Any] = {
        vector: entries.take(vector, NUMBERS),
        constant: [cone.marked(array) for array, cone in blocks],
        "A": [_dense_or_sparse(entries, f"A.{j}") for j in range(len(blocks))],
    }
    if f in entries or _is_stored(entries, E):
        given |= {E: _dense_or_sparse(entries, E), f: entries.take(f, NUMBERS)}
    offset, maximize = 0.0, False
    if "offset" in entries or "maximize" in entries:
        offset = float(entries.take("offset", REAL, ()))
        maximize = bool(entries.take("maximize", FLAGS, ()))
        if not np.isfinite(offset):
            raise malformed("offset", f"must be finite, not {offset}")
    entries.require_all_taken()
    try:
        problem = (LMIProblem if kind == "lmi" else StandardProblem)(**given)
    except (ValueError, TypeError) as error:  # the constructor's A[0] is the entry A.0
        cause = re.sub(r"\b(A0|A|C)\[(\d+)\]", r"\1.\2", str(error))
        raise FormatError(f"an entry is malformed: {cause}") from None
    for j, ((_, cone), found) in enumerate(zip(blocks, problem._form.blocks, strict=True)):
        if found.ndim != cone.ndim:
            raise malformed("diagonal", f"makes block {j} a matrix, but 'A.{j}' is of vectors")
    return problem._reporting(offset, maximize) if offset or maximize else problem


def _listed(entries: Entries, name: str) -> list[np.ndarray]:
    """Reads a list that is stored as NAME.count, NAME.0, NAME.1 and so on."""
    counter = f"{name}.count"
    if counter not in entries:
        first = next(entry for entry in entries.names if entry.startswith(f"{name}."))
        raise malformed(counter, f"is missing, which {first!r} needs")
    return _numbered(entries, name, int(entries.take(counter, WHOLE, ())), counter)


def _plain_fields(entries: Entries, batch: Shape) -> dict[str, Any]:
    values = {}
    for name, shape in _RESULT_SHAPES.items():
        if name in entries:
            values[name] = entries.take(name, REAL, (*batch, *shape))[()]
        elif f"{name}.count" in entries:  # the caller built the result from Python lists
            values[name] = np.array(_listed(entries, name))
            require_shape(name, values[name], (*batch, *shape))
    return values


def _block_fields(entries: Entries, batch: Shape) -> dict[str, Any]:
    values: dict[str, Any] = {}
    first = None  # the field whose shapes the others must have
    for name in BLOCK_FIELDS:
        if name in entries:  # the caller built the result from one array
            values[name] = entries.take(name, NUMBERS)
        elif any(entry.startswith(f"{name}.") for entry in entries.names):
            values[name], first = _listed(entries, name), first or name
            if len(values[name]) != len(values[first]):
                raise malformed(f"{name}.count", f"differs from '{first}.count'")
            for j, (block, like) in enumerate(zip(values[name], values[first], strict=True)):
                order = like.shape[-1] if like.ndim else None
                axes = (order,) if like.ndim <= len(batch) + 1 else (order, order)
                require_shape(f"{name}.{j}", block, (*batch, *axes))
    return values


def _steps(entries: Entries, batch: Shape) -> Any:
    if "steps.texts" not in entries and "steps.places" not in entries:
        return str(entries.take("steps", TEXT, ())) if "steps" in entries else None
    texts = entries.take("steps.texts", TEXT, (None,))
    places = entries.take("steps.places", WHOLE, batch)
    if ((places < 0) | (places >= len(texts))).any():
        raise malformed("steps.places", "has an index outside 'steps.texts'")
    return texts.astype(object)[places]


def _history(entries: Entries, batch: Shape) -> dict[str, np.ndarray] | None:
    history: dict[str, np.ndarray] = {}
    leading = (*batch, None)  # the batch axis, then the iterates, whose count the first entry fixes
    for name in entries.names:
        if name.startswith("history."):
            array = history[name.removeprefix("history.")] = entries.take(name, REAL)
            require_shape(name, array, (*leading, *array.shape[len(leading) :]))
            leading = array.shape[: len(leading)]
    return history or None


def _result(entries: Entries) -> Result:
    fields = "|".join([*_RESULT_SHAPES, *BLOCK_FIELDS])
    entries.require_known(
        rf"{_HEADER}|status|backend|steps(\.texts|\.places)?|history\.\w+"
        rf"|({fields})(\.count|\.\d+)?"
    )
    status = entries.take("status", TEXT)
    require_shape("status", status, batch := status.shape[:1])
    values = _plain_fields(entries, batch) | _block_fields(entries, batch)
    values |= {"steps": _steps(entries, batch), "history": _history(entries, batch)}
    if "backend" in entries:
        values["backend"] = str(entries.take("backend", TEXT, ()))
    entries.require_all_taken()
    return Result(status=status if batch else str(status), **values)


def load(file: IO[bytes]) -> LMIProblem | StandardProblem | Result:
    try:
        with np.load(file, allow_pickle=False) as archive:
            require_memory(sum(entry.file_size for entry in archive.zip.infolist()), "reading it")
            entries = Entries(archive)
            if "gpusdp_format" not in entries:
                raise malformed("gpusdp_format", "is missing: it was not written by gpusdp.write")
            version = int(entries.take("gpusdp_format", WHOLE, ()))
            if not 1 <= version <= VERSION:
                cause = f"gives format version {version}, but this gpusdp reads up to {VERSION}"
                raise malformed("gpusdp_format", cause)
            kind = str(entries.take("kind", TEXT, ()))
            if kind not in ("lmi", "standard", "result"):
                raise malformed("kind", f"must be 'lmi', 'standard' or 'result', not {kind[:40]!r}")
            return _result(entries) if kind == "result" else _problem(entries, kind)
    except FormatError:
        raise
    except READ_ERRORS as error:
        raise FormatError(f"the .npz file is damaged or incomplete ({error})") from None
