"""Chooses a batch's route: dense Newton systems, sparse ones, or a chordal decomposition too."""

from typing import NamedTuple

from gpusdp._methods.base import Method
from gpusdp._problem.form import Form
from gpusdp._reductions.chordal.cliques import Clique, find_cliques
from gpusdp._reductions.sparse_structure import SparseStructure
from gpusdp._reductions.structure import Route, Structure

from .cost import (
    BLOCK_PRODUCTS,
    CELL_WORK,
    PAIR_WORK,
    TYPICAL_ITERATIONS,
    Cost,
    Rates,
    estimate,
    system_work,
)

# The rates of cost.py are too high for large blocks. These are wall-clock seconds, fitted to the
# same problems on each route, from order 100 to 800.
RATES = Rates(1e-5, 1.2e-11, 1.2e-9, 8e-8, 1e-6, 4e-9, 0.0)
FACTOR_SECONDS = 2.5e-11  # per multiply-add; it allows for a factor that is made twice
SQUARE_SECONDS = 1e-8  # per entry of a dense Schur matrix: clearing, copying and solving
COMPLETION_SECONDS = 2e-8  # per entry of a dual block that is completed from its cliques
# The analysis and the tracing take this long once for a batch, and each stack adds to that.
SETUP_SECONDS, STACK_SECONDS = 0.015, 0.006
# The sparse path must promise this share of the dense one's time, since it is the less accurate.
WINNING_SHARE = 0.8
CLIQUE_ITERATIONS = 1.3  # a decomposed block takes this many times as many iterations
LEAST_VARIABLES, LEAST_ORDER = 30, 24  # below these, a sparse system and cliques never pay
MOST_DENSE_ROWS = 0.5  # dense rows per variable; more would make a sparse system's border dense


class Path(NamedTuple):
    """A sparse route that beats the dense one."""

    structure: SparseStructure
    gain: float  # the dense path's time over its own


def route_for(method: Method) -> Route:
    """Returns the reductions that this method allows."""
    traits = method._traits
    may_change_blocks = not traits.needs_blocks_as_posed
    return Route(
        arrows_as_cones=may_change_blocks,
        sparse_systems=traits.takes_sparse_systems,
        cliques=may_change_blocks,
    )


def _system_seconds(structure: Structure) -> float:
    """Returns an iteration's time in the Newton system, without a sparse one's entrywise work."""
    squares = 0 if isinstance(structure, SparseStructure) else structure.n**2
    return FACTOR_SECONDS * system_work(structure) + SQUARE_SECONDS * squares


def _iteration_seconds(structure: Structure, cost: Cost) -> float:
    others = cost._replace(dense_work=cost.dense_work - system_work(structure))
    return RATES.seconds(others) + _system_seconds(structure)


def _block_seconds(order: int) -> float:
    return RATES.block + order**2 * (RATES.entry + BLOCK_PRODUCTS * order * RATES.dense_work)


def _merging_gain(own: int, overlap: int, parent_own: int, parent_overlap: int) -> float:
    """Returns the seconds that an iteration saves if a clique merges with its parent."""
    # Each of the overlap's variables is coupled to about `met` others. The shares are fitted.
    new, parent = overlap * (overlap + 1) / 2, parent_own + parent_overlap
    met = new / 6 + parent_overlap**2 / 12 + 2 * parent / 3
    of_overlap = (
        new * met * ((CELL_WORK + 2 * PAIR_WORK) * RATES.sparse_work + met * FACTOR_SECONDS)
    )
    apart = _block_seconds(own + overlap) + _block_seconds(parent) + of_overlap
    return apart - _block_seconds(own + parent)


def _cliques(lmi: Form, dense: Structure) -> dict[int, list[Clique]]:
    large = ((k, part) for k, part in enumerate(dense.parts) if part.order >= LEAST_ORDER)
    found = {k: find_cliques(lmi.blocks[part.block], part, _merging_gain) for k, part in large}
    return {k: cliques for k, cliques in found.items() if cliques}


def _least_with_cliques(
    dense: Structure, cliques: dict[int, list[Clique]], seconds: float
) -> float:
    """Returns a lower bound on an iteration's time, given its `seconds` on the dense route."""
    for k, own in cliques.items():
        whole = len(dense.parts[k].rows) * _block_seconds(dense.parts[k].order)
        seconds += sum(_block_seconds(len(clique.rows)) for clique in own) - whole
    return seconds - _system_seconds(dense)


def _may_be_sparse(dense: Structure) -> bool:
    """Rules out a sparse system early: a block with dense constraints couples most variables."""
    unlisted = [part for part in dense.parts if part.nonzeros is None]
    rows = sum(len(part.rows) for part in unlisted)
    return all(part.order == 1 for part in unlisted) and rows <= MOST_DENSE_ROWS * dense.n


def sparse_path(form: Form, dense: Structure, cost: Cost) -> Path | None:
    """Returns the best sparse route, if the cost model says that it beats the dense one."""
    if dense.n < LEAST_VARIABLES and all(group.order < LEAST_ORDER for group in dense.groups):
        return None
    iterations, seconds = TYPICAL_ITERATIONS * form.size, _iteration_seconds(dense, cost)
    to_beat = WINNING_SHARE * seconds - SETUP_SECONDS / iterations
    if to_beat * iterations < SETUP_SECONDS:  # even a fruitless search would be a noticeable cost
        return None
    return _best_path(form, dense, seconds, to_beat)


def _best_path(form: Form, dense: Structure, seconds: float, to_beat: float) -> Path | None:
    """`seconds` is an iteration's time on the dense route, and `to_beat` the most that wins."""
    best, iterations = None, TYPICAL_ITERATIONS * form.size
    lmi, choices = dense.lmi_of(form), list[dict[int, list[Clique]]]()
    if dense.route.cliques and (cliques := _cliques(lmi, dense)):
        choices.append(cliques)
    if dense.n >= LEAST_VARIABLES and _may_be_sparse(dense):
        choices.append({})
    for cliques in choices:
        factor = CLIQUE_ITERATIONS if cliques else 1
        if (left := to_beat / factor - _least_with_cliques(dense, cliques, seconds)) <= 0:
            continue
        sparse = SparseStructure(dense, lmi, cliques)
        if sparse.analyse(max_work=left / FACTOR_SECONDS):
            own = factor * _iteration_seconds(sparse, estimate(sparse, expanded=False))
            own += STACK_SECONDS * max(0, len(sparse.groups) - len(dense.groups)) / iterations
            own += COMPLETION_SECONDS * sparse.completed_entries / TYPICAL_ITERATIONS
            if own < to_beat:
                best, to_beat = Path(sparse, seconds / own), own
    return best
