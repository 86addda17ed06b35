"""Chooses between dense Newton systems, sparse ones, and sparse ones over a block's cliques."""

from typing import NamedTuple

from .._problem.form import Form
from .._reductions.cliques import Clique, find_cliques
from .._reductions.sparse_structure import SparseStructure
from .._reductions.structure import Structure
from .cost import (
    SINGLE_RATES,
    TYPICAL_ITERATIONS,
    Cost,
    batched_seconds,
    clique_gain,
    estimate,
    single_seconds,
    system_work,
)

# In the cost model's seconds for a whole batch: below this, the analysis would not be repaid.
LEAST_SECONDS = 0.05
LEAST_VARIABLES, LEAST_ORDER = 30, 24  # for a sparse system, and for a block's cliques
# The sparse path must promise this share of the dense one's time, since it is the less accurate.
WINNING_SHARE = 0.75
CLIQUE_ITERATIONS = 1.25  # over those of the whole block
MOST_DENSE_ROWS = 0.5  # for each variable; with more, a sparse system's border would be dense


class Path(NamedTuple):
    structure: SparseStructure
    gain: float  # the dense path's time over its own


def _cliques(lmi: Form, dense: Structure) -> dict[int, list[Clique]]:
    large = ((k, part) for k, part in enumerate(dense.parts) if part.order >= LEAST_ORDER)
    found = {k: find_cliques(lmi.blocks[part.block], part, clique_gain) for k, part in large}
    return {k: cliques for k, cliques in found.items() if cliques}


def _may_be_sparse(dense: Structure) -> bool:
    """A matrix block with dense constraints ties most variables together."""
    unlisted = [part for part in dense.parts if part.nonzeros is None]
    rows = sum(len(part.rows) for part in unlisted)
    return all(part.order == 1 for part in unlisted) and rows <= MOST_DENSE_ROWS * dense.n


def sparse_path(form: Form, dense: Structure, cost: Cost, with_cliques: bool) -> Path | None:
    """The best that there is, if the cost model says that it wins."""
    seconds = batched_seconds if form.size > 1 else single_seconds
    best, to_beat = None, WINNING_SHARE * seconds(cost)
    if TYPICAL_ITERATIONS * form.size * to_beat < LEAST_SECONDS:
        return None
    lmi = dense.lmi_of(form)
    choices: list[dict[int, list[Clique]]] = []
    # All that a sparse system alone can save is the dense one's own work.
    without_system = cost._replace(dense_work=cost.dense_work - system_work(dense))
    if dense.n >= LEAST_VARIABLES and seconds(without_system) < to_beat and _may_be_sparse(dense):
        choices.append({})
    if with_cliques and (cliques := _cliques(lmi, dense)):
        choices.insert(0, cliques)
    for cliques in choices:
        sparse, factor = SparseStructure(dense, lmi, cliques), CLIQUE_ITERATIONS if cliques else 1
        if sparse.analyse(most_work=to_beat / SINGLE_RATES.dense_work):
            own = factor * seconds(estimate(sparse, expanded=False))
            if own < to_beat:
                best, to_beat = Path(sparse, seconds(cost) / own), own
    return best
