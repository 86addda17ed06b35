"""The versioned .npz format for problems, batches and results. docs/files.md lists its arrays."""

import io
import math
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import fields
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from .._engine.arrays import densified, to_host
from .._engine.memory import require_memory
from .._problem.form import EXPONENTIAL, SECOND_ORDER, Block
from .._problem.problems import LMIProblem, Problem, StandardProblem
from .._problem.result import Result
from .files import FormatError

VERSION = 2
# A file without these is written as version 1.
_NEW_IN_VERSION_2 = {"cones", "offset", "E.values", "F.values"}
DENSE_EQUALITIES = 1_000_000  # up to so many numbers a sparse E is stored densely, as in version 1
_FORMS = {"lmi": ("c", "A0", "E", "f"), "standard": ("b", "C", "F", "g")}
_BLOCK_FIELDS = ("S", "Z", "X")


def _packed(name: str, array: Any) -> dict[str, Any]:
    if not sp.issparse(array):
        return {name: array}
    coords = np.array(array.coords)
    return {f"{name}.values": array.data, f"{name}.coords": coords, f"{name}.shape": array.shape}


def _unpacked(arrays: Mapping[str, Any], name: str) -> Any:
    if name in arrays:
        return arrays[name]
    entries = arrays[f"{name}.values"], tuple(arrays[f"{name}.coords"])
    return sp.coo_array(entries, shape=tuple(arrays[f"{name}.shape"]))


def _problem_arrays(problem: Problem) -> dict[str, Any]:
    form = problem._form
    kind, blocks = "standard" if form.standard else "lmi", form.blocks
    vector, constant, E, f = _FORMS[kind]
    arrays: dict[str, Any] = {
        "kind": kind,
        "diagonal": np.array([block.is_vector for block in blocks], bool),
    }
    arrays |= {vector: form.c, f: form.f}
    is_large = form.E is not None and math.prod(form.E.shape) > DENSE_EQUALITIES
    arrays |= _packed(E, form.E if is_large else densified(form.E))
    if any(block.cone for block in blocks):
        arrays["cones"] = np.array([block.cone or "" for block in blocks])
        arrays["lengths"] = np.array([block.length for block in blocks])
    if problem.offset or problem.maximize:
        arrays |= {"offset": problem.offset, "maximize": problem.maximize}
    for j, (a0, a, *_) in enumerate(blocks):
        arrays[f"{constant}.{j}"] = a0
        arrays |= _packed(f"A.{j}", a)
    return arrays


def _result_arrays(result: Result) -> dict[str, Any]:
    arrays: dict[str, Any] = {"kind": "result"}
    for field in fields(result):
        value = getattr(result, field.name)
        if field.name == "steps" and np.ndim(value):  # most problems of a batch share theirs
            texts = {text: place for place, text in enumerate(dict.fromkeys(value))}
            arrays["steps.texts"] = np.array([*texts], str)
            arrays["steps.places"] = np.array([texts[text] for text in value], int)
        elif isinstance(value, list):
            arrays[f"{field.name}.count"] = len(value)
            arrays |= {f"{field.name}.{j}": block for j, block in enumerate(value)}
        elif isinstance(value, dict):
            arrays |= {f"{field.name}.{name}": array for name, array in value.items()}
        else:
            arrays[field.name] = value
    return arrays


def save(file: IO[bytes], item: Problem | Result) -> None:
    arrays = _problem_arrays(item) if isinstance(item, Problem) else _result_arrays(item)
    stored: dict[str, Any] = {name: to_host(a) for name, a in arrays.items() if a is not None}
    version = VERSION if _NEW_IN_VERSION_2 & stored.keys() else 1
    if isinstance(file, io.BufferedWriter):
        np.savez(file, gpusdp_format=version, **stored)
    else:  # a zip file is patched as it grows, which a gzip stream does not allow
        buffer = io.BytesIO()
        np.savez(buffer, gpusdp_format=version, **stored)
        file.write(buffer.getvalue())


def _problem(arrays: Mapping[str, Any], kind: str) -> LMIProblem | StandardProblem:
    vector, constant, E, f = _FORMS[kind]
    constants, coefficients = [], []
    vectors = arrays["diagonal"].tolist()
    cones = arrays["cones"].tolist() if "cones" in arrays else [""] * len(vectors)
    lengths = arrays["lengths"].tolist() if "cones" in arrays else [1] * len(vectors)
    for j, (is_vector, cone, length) in enumerate(zip(vectors, cones, lengths, strict=True)):
        if cone not in ("", SECOND_ORDER, EXPONENTIAL):
            raise FormatError(f"block {j} is in the unknown cone {cone!r}")
        a0 = arrays[f"{constant}.{j}"]
        constants.append(Block(a0, None, is_vector, True, cone or None, length).marked())
        coefficients.append(_unpacked(arrays, f"A.{j}"))
    given = {vector: arrays[vector], constant: constants}
    if f in arrays or E in arrays:
        given |= {E: _unpacked(arrays, E), f: arrays[f]}
    problem = (LMIProblem if kind == "lmi" else StandardProblem)(A=coefficients, **given)
    if "offset" in arrays:
        return problem._reporting(float(arrays["offset"]), bool(arrays["maximize"]))
    return problem


def _result(arrays: Mapping[str, Any]) -> Result:
    values: dict[str, Any] = {
        f.name: arrays[f.name][()] for f in fields(Result) if f.name in arrays
    }
    for name in _BLOCK_FIELDS:
        if f"{name}.count" in arrays:
            values[name] = [arrays[f"{name}.{j}"] for j in range(int(arrays[f"{name}.count"]))]
    if "steps.texts" in arrays:
        values["steps"] = arrays["steps.texts"].astype(object)[arrays["steps.places"]]
    history = {name[8:]: arrays[name] for name in arrays if name.startswith("history.")}
    values |= {name: str(value) for name, value in values.items() if isinstance(value, np.str_)}
    return Result(**values, history=history or None)


def load(file: IO[bytes]) -> LMIProblem | StandardProblem | Result:
    try:
        with np.load(file, allow_pickle=False) as arrays:
            require_memory(sum(entry.file_size for entry in arrays.zip.infolist()), "reading it")
            if "gpusdp_format" not in arrays:
                raise FormatError("this .npz file was not written by gpusdp.write")
            version, kind = int(arrays["gpusdp_format"]), str(arrays["kind"])
            if not 1 <= version <= VERSION:
                raise FormatError(
                    f"it has format version {version}, but this gpusdp reads up to {VERSION}"
                )
            return _result(arrays) if kind == "result" else _problem(arrays, kind)
    except FormatError:
        raise
    except (
        ValueError,
        TypeError,
        LookupError,
        EOFError,
        OSError,
        RuntimeError,
        SyntaxError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise FormatError(f"the .npz file is damaged or incomplete ({error})") from None
