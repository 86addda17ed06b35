"""Writes one real problem in the Conic Benchmark Format, in the form in which it is posed."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpusdp._backend.arrays import host_sparse, to_host
from gpusdp._problem.cone_types import (
    EXPONENTIAL,
    NONNEGATIVE,
    ExponentialCone,
    SecondOrderCone,
    unknown_cone,
)
from gpusdp._problem.form import Block, Form

from .sdpa_write import upper_entries

_NAMES = {SecondOrderCone: "Q", ExponentialCone: "EXP"}
_ORDER = ("OBJFCOORD", "OBJACOORD", "OBJBCOORD", "FCOORD", "ACOORD", "BCOORD", "HCOORD", "DCOORD")


def _section(keyword: str, header: Any, lines: list[Any]) -> str:
    return "".join(f"{line}\n" for line in ("", keyword, header, *lines)) if lines else ""


def _cone_section(keyword: str, cones: list[tuple[str, int]]) -> str:
    cones = [(name, size) for name, size in cones if size]
    header = f"{sum(size for _, size in cones)} {len(cones)}"
    return _section(keyword, header, [f"{name} {size}" for name, size in cones])


def _cones(block: Block) -> list[tuple[str, int]]:
    if block.cone == NONNEGATIVE:
        return [("L+", block.order)]
    if type(block.cone) not in _NAMES:
        raise unknown_cone(block.cone, "the CBF writer")
    return [(_NAMES[type(block.cone)], block.cone.length)] * (block.order // block.cone.length)


class _Tables:
    """Collects the lines of the sections that hold coefficients."""

    def __init__(self, form: Form) -> None:
        self.standard, self.lines = form.standard, defaultdict[str, list[str]](list)
        self.sense = -1.0 if form.maximize else 1.0

    def _add(self, keyword: str, values: np.ndarray, *indices: Any) -> None:
        values = values * self.sense if keyword.startswith("OBJ") else values
        columns = (column[values != 0].tolist() for column in np.broadcast_arrays(*indices, values))
        self.lines[keyword] += (" ".join(map(repr, line)) for line in zip(*columns, strict=True))

    def add_vector(self, vector: Any) -> None:
        """Adds the LMI form's costs c, or the standard form's right-hand side b."""
        values = to_host(vector) * (-1.0 if self.standard else 1.0)
        self._add("BCOORD" if self.standard else "OBJACOORD", values, np.arange(len(values)))

    def add_scalars(self, block: Block, first: int) -> None:
        """Adds a vector block: as variables in the standard form, and as rows in the LMI form."""
        places = np.arange(block.order)
        if block.cone == EXPONENTIAL:  # CBF stores each triple in reverse order
            places = places.reshape(-1, 3)[:, ::-1].ravel()
        constant = to_host(block.constant).astype(float)
        self._add("OBJACOORD" if self.standard else "BCOORD", constant, first + places)
        entries = block.coefficients.to_sparse()
        indices = entries.coords[0], first + places[entries.coords[1]]
        self._add("ACOORD", entries.data, *(indices if self.standard else indices[::-1]))

    def add_matrix(self, block: Block, number: int) -> None:
        (_, column, row), values = upper_entries(host_sparse(to_host(block.constant)[None]))
        self._add("OBJFCOORD" if self.standard else "DCOORD", values, number, row, column)
        (unknown, column, row), values = upper_entries(block.coefficients.to_sparse())
        if self.standard:
            self._add("FCOORD", values, unknown, number, row, column)
        else:
            self._add("HCOORD", values, number, unknown, row, column)


def _equalities(form: Form) -> Block | None:
    """Returns the equalities, or the standard form's free variables, as a vector block."""
    if form.f is None or not form.f.shape[-1]:
        return None
    E, f = host_sparse(form.E), to_host(form.f) * 1.0
    return Block.of(f, E, NONNEGATIVE) if form.standard else Block.of(-f, E.T, NONNEGATIVE)


def problem_sections(form: Form) -> Iterator[str]:
    vectors = [block for block in form.blocks if block.is_vector]
    matrices = [block for block in form.blocks if not block.is_vector]
    cones, orders = [cone for b in vectors for cone in _cones(b)], [b.order for b in matrices]
    if (equalities := _equalities(form)) is not None:
        vectors.insert(0, equalities)
        cones.insert(0, ("F" if form.standard else "L=", equalities.order))
    version = 2 if any(block.cone == EXPONENTIAL for block in vectors) else 1  # 2 introduced EXP
    yield f"VER\n{version}\n\nOBJSENSE\n{'MAX' if form.maximize else 'MIN'}\n"
    if form.standard:
        yield _section("PSDVAR", len(orders), orders) + _cone_section("VAR", cones)
        yield _cone_section("CON", [("L=", form.n)])
    else:
        yield _cone_section("VAR", [("F", form.n)])
        yield _section("PSDCON", len(orders), orders) + _cone_section("CON", cones)

    tables, first = _Tables(form), 0
    tables.add_vector(form.c)
    for block in vectors:
        tables.add_scalars(block, first)
        first += block.order
    for number, block in enumerate(matrices):
        tables.add_matrix(block, number)
    for keyword in _ORDER:
        if keyword == "OBJBCOORD" and form.offset:
            yield f"\nOBJBCOORD\n{form.offset!r}\n"
        yield _section(keyword, len(tables.lines[keyword]), tables.lines[keyword])
