"""The cost model: the work, memory and time of one iteration."""

from typing import NamedTuple

import numpy as np

from gpusdp._problem.form import Form
from gpusdp._reductions.sparse_structure import SparseStructure
from gpusdp._reductions.structure import Structure

TYPICAL_ITERATIONS = 12
# Wall-clock time over the model's time, for comparing the CPU with a GPU. On one AVX2 core it was
# 0.12 to 0.24 for large batches up to order 50, and up to 0.5 for small batches and at order 100.
CLOCK_SHARE = 0.2
FITTED_LANES = 8  # the width of the vectors on which the times below were fitted
# Counted from the default method's iteration.
BLOCK_PRODUCTS = 16  # matrix products of each block's order, the factors and step lengths included
BLOCK_COPIES, SCHUR_COPIES, VECTOR_COPIES, SCALARS = 36, 3, 30, 100  # arrays held at once
ARROW_COPIES = 8  # copies of an arrow block that is solved as a cone
ELIMINATION_COPIES = 5  # further matrices of the Schur matrix's size, with equalities
# A method that expands the constraints does this many products and copies for each.
EXPANDED_PRODUCTS, EXPANDED_COPIES = 4, 5
CONSTRAINT_COPIES = 3  # as loaded, squared for the scales, and scaled in the Schur build
VECTOR_CONE_COPIES = 2  # a vector cone scales all its dense constraints at once
OPERATOR_PASSES = 4  # passes over dense constraints, apart from the Schur build
SVD_WORK = 30  # times the cube of the variables, once, for dense equalities
# A sparse system's work per pair of variables in one block, and per entry of its factor.
PAIR_WORK, CELL_WORK = 3, 25
COMPLETION_COPIES = 6  # copies of a decomposed block, for its dual and the final check


class Cost(NamedTuple):
    """What one iteration of one problem takes."""

    dense_work: float  # multiply-adds that a matrix product can do
    sparse_work: float
    entries: float  # the entries of all blocks of one slack
    blocks: int
    constraint_numbers: float
    cone_rows: float  # how many of the entries are in second-order and exponential cones
    numbers: float  # the numbers held in memory, apart from the constraints

    @property
    def all_numbers(self) -> float:
        return self.numbers + CONSTRAINT_COPIES * self.constraint_numbers


class Rates(NamedTuple):
    """Seconds for each unit of a `Cost`, fitted to many shapes on one machine."""

    iteration: float
    dense_work: float
    sparse_work: float
    entry: float
    block: float
    constraint_number: float
    cone_row: float

    def seconds(self, cost: Cost) -> float:
        return sum(rate * count for rate, count in zip(self, (1, *cost[:-1]), strict=True))


LANE_RATES = Rates(1.2e-5, 1.2e-9, 4e-9, 3e-7, 0.0, 2e-8, 5e-7)
SINGLE_RATES = Rates(1e-5, 1.2e-10, 3e-9, 3.5e-7, 2.5e-6, 1.2e-8, 0.0)
EXTENDED_RATES = Rates(3e-5, 4e-10, 8e-9, 1.5e-6, 5e-6, 6e-8, 0.0)


def system_work(structure: Structure) -> float:
    """Returns the multiply-adds for factoring the Newton system, and for any dense equalities."""
    if isinstance(structure, SparseStructure):
        return structure.system.panels.work
    n, of_equalities = structure.n, 2 + SVD_WORK / TYPICAL_ITERATIONS
    return n**3 * (1 / 6 + structure.has_equalities * of_equalities)


def _system_numbers(structure: Structure) -> float:
    if isinstance(structure, SparseStructure):
        whole = COMPLETION_COPIES * structure.completed_entries
        return SCHUR_COPIES * structure.system.panels.cells + whole
    return (SCHUR_COPIES + structure.has_equalities * ELIMINATION_COPIES) * structure.n**2


def _sparse_system_work(structure: SparseStructure) -> float:
    """Returns the entry-by-entry work: the Schur build, and the factors apart from products."""
    system, gram = structure.system, structure.gram
    pairs = float(np.square(np.diff(system.inside.indptr), dtype=float).sum())
    cells = system.panels.cells + (0 if gram is None else gram.panels.cells)
    return PAIR_WORK * pairs + CELL_WORK * cells


def estimate(structure: Structure, expanded: bool) -> Cost:
    """Counts an iteration's work. `expanded` is for a method that makes every A_i dense."""
    n, groups = structure.n, structure.groups
    products, copies = (EXPANDED_PRODUCTS, EXPANDED_COPIES) if expanded else (1, 1)
    dense, sparse, entries, constraints = system_work(structure), 0.0, 0.0, 0.0
    for group in groups:
        width, m = 1 + group.is_complex, group.order
        size = group.blocks * m * m * width
        dense, entries = dense + BLOCK_PRODUCTS * size * m * width, entries + size
        if group.is_sparse and not expanded:
            count = sum(len(nonzeros.row) for nonzeros in group.nonzeros)
            partners = min(n, count / group.blocks)
            sparse += count * (2 * m + 2 * partners) * width**2
            constraints += count * width
            if group.cone.couples_entries:  # each cone ties all of its variables to each other
                sparse += (
                    count * min(n, count * group.cone.length / group.blocks) / group.cone.length
                )
        else:
            dense += n * size * (products * m * width + n / 2 + OPERATOR_PASSES)
            constraints += n * size * (VECTOR_CONE_COPIES if group.cone.couples_entries else copies)
    if isinstance(structure, SparseStructure):
        sparse = _sparse_system_work(structure) + OPERATOR_PASSES * constraints
    numbers = BLOCK_COPIES * entries + _system_numbers(structure) + VECTOR_COPIES * n + SCALARS
    blocks = sum(g.blocks if g.order > 1 else 1 for g in groups)  # vectors are taken as a whole
    for m, is_dense in structure.arrow_shapes:  # the final check takes each as a matrix, once
        dense += (m**3 / 3 + is_dense * n * m * m) / TYPICAL_ITERATIONS
        numbers += (ARROW_COPIES + is_dense * n) * m * m
    cone_rows = sum(g.blocks for g in groups if g.cone.couples_entries)
    return Cost(dense, sparse, entries, blocks, constraints, cone_rows, numbers)


def lane_seconds(cost: Cost) -> float:
    """Returns the time of one iteration of a group of SIMD lanes, whether it is full or not."""
    return LANE_RATES.seconds(cost)


def single_seconds(cost: Cost) -> float:
    """Returns the time of one iteration of a lone problem, with BLAS for its larger matrices."""
    return SINGLE_RATES.seconds(cost)


def batched_seconds(cost: Cost) -> float:
    """Returns the time of one iteration of one problem in a large batch."""
    return min(lane_seconds(cost) / FITTED_LANES, single_seconds(cost))


def extended_seconds(cost: Cost) -> float:
    """Returns the time of one iteration of one problem in double-double."""
    return EXTENDED_RATES.seconds(cost)


def structure_seconds(structure: Structure) -> float:
    """Returns roughly how long one core takes to solve one problem of a large batch."""
    return TYPICAL_ITERATIONS * batched_seconds(estimate(structure, expanded=False))


def cpu_seconds(form: Form) -> float:
    return structure_seconds(Structure(form))
