"""Writes the versioned .npz format of problems and results. docs/files.md lists its arrays."""

import io
import math
from dataclasses import fields
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import densified, to_host
from gpusdp._problem.cone_types import NAMED_CONES, unknown_cone
from gpusdp._problem.problems import Problem
from gpusdp._problem.result import Result

VERSION = 2
# A file with none of these entries is written as version 1.
_NEW_IN_VERSION_2 = {"cones", "offset", "E.values", "F.values"}
DENSE_EQUALITIES = 1_000_000  # a sparse E of up to this size is stored densely, as in version 1
BLOCK_FIELDS = ("S", "Z", "X")


def _packed(name: str, array: Any) -> dict[str, Any]:
    if not sp.issparse(array):
        return {name: array}
    coords = np.array(array.coords)
    return {f"{name}.values": array.data, f"{name}.coords": coords, f"{name}.shape": array.shape}


def _problem_arrays(problem: Problem) -> dict[str, Any]:
    form = problem._form
    kind, blocks = "standard" if form.standard else "lmi", form.blocks
    for cone in (block.cone for block in blocks if block.cone.couples_entries):
        if cone.parameters or cone.name not in NAMED_CONES:  # no version has a place for those
            raise unknown_cone(cone, "the .npz format")
    vector, constant, _, E, f, *_ = form.names
    arrays: dict[str, Any] = {
        "kind": kind,
        "diagonal": np.array([block.is_vector for block in blocks], bool),
    }
    arrays |= {vector: form.c, f: form.f}
    is_large = form.E is not None and math.prod(form.E.shape) > DENSE_EQUALITIES
    arrays |= _packed(E, form.E if is_large else densified(form.E))
    if any(names := [b.cone.name if b.cone.couples_entries else "" for b in blocks]):
        arrays["cones"] = np.array(names)
        arrays["lengths"] = np.array([block.cone.length for block in blocks])
    if problem.offset or problem.maximize:
        arrays |= {"offset": problem.offset, "maximize": problem.maximize}
    for j, block in enumerate(blocks):
        arrays[f"{constant}.{j}"] = block.constant
        arrays |= _packed(f"A.{j}", block.coefficients.array)
    return arrays


def _result_arrays(result: Result) -> dict[str, Any]:
    arrays: dict[str, Any] = {"kind": "result"}
    for field in fields(result):
        value = getattr(result, field.name)
        if field.name == "steps" and np.ndim(value):  # many are equal, so store each text once
            texts = {text: place for place, text in enumerate(dict.fromkeys(value))}
            arrays["steps.texts"] = np.array([*texts], str)
            arrays["steps.places"] = np.array([texts[text] for text in value], int)
        elif field.name in BLOCK_FIELDS and isinstance(value, list | tuple):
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
    else:  # the zip writer seeks backwards, which a gzip stream does not allow
        buffer = io.BytesIO()
        np.savez(buffer, gpusdp_format=version, **stored)
        file.write(buffer.getvalue())
