"""Converts between matrices on a cover's cliques and on the whole part, with a batch axis."""

from collections import defaultdict

import numpy as np

from .cliques import Cover

# Cliques agree on their overlaps only to the solve's accuracy, so they may be slightly indefinite.
# The diagonal is raised by LIFT_MARGIN times that violation, and by LEAST_LIFT of itself to cover
# rounding error.
LIFT_MARGIN, LEAST_LIFT = 1.5, 1e-13
# A slack is shifted by this share of its size, and then by more, until it is definite.
FIRST_SHIFT, SHIFT_GROWTH, SHIFTS = 1e-10, 6.0, 15


def _least_eigenvalues(matrices: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.eigvalsh(np.nan_to_num(matrices, posinf=0, neginf=0))[..., 0])


def _solved(matrices: np.ndarray, right_sides: np.ndarray) -> np.ndarray:
    try:
        return np.asarray(np.linalg.solve(matrices, right_sides))
    except np.linalg.LinAlgError:  # some member has rows of zeros, as a ray may
        return np.asarray(np.linalg.pinv(np.nan_to_num(matrices), hermitian=True) @ right_sides)


def completion(cover: Cover, duals: list[np.ndarray]) -> np.ndarray:
    """Returns the part's dual, (B, k, m, m), completed from the duals of its cliques.

    This is the completion of largest determinant (Grone, Johnson, Sa and Wolkowicz, 1984).
    """
    cliques, size = cover.cliques, cover.part.rows.size
    # The roots' rows come first, so that the finished rows always form a leading submatrix.
    place = np.argsort(np.concatenate([clique.rows[: clique.own] for clique in cliques[::-1]]))
    whole = np.zeros((len(duals[0]), size, size), duals[0].dtype)
    rows = [place[clique.rows] for clique in cliques]
    for own, (_, count, _), dual in zip(rows, cliques, duals, strict=True):
        whole[:, own[:count, None], own] = dual[:, :count]
        whole[:, own[:, None], own[:count]] = dual[:, :, :count]
    _lift_diagonal(whole, rows)
    for own, (_, count, parent) in zip(rows[::-1], cliques[::-1], strict=True):
        if parent >= 0:
            done, new, overlap = slice(own[0]), slice(own[0], own[0] + count), own[count:]
            known = whole[:, overlap, new]
            weights = _solved(whole[:, overlap[:, None], overlap], known)
            filled = weights.mT.conj() @ whole[:, overlap, done]
            filled[:, :, overlap] = known.mT.conj()
            whole[:, new, done], whole[:, done, new] = filled, filled.mT.conj()
    by_block = place.reshape(cover.part.rows.shape)
    return np.stack([whole.take(own, axis=1).take(own, axis=2) for own in by_block], axis=1)


def _lift_diagonal(whole: np.ndarray, cliques: list[np.ndarray]) -> None:
    """Raises the diagonal in place, so that every clique's submatrix is definite."""
    diagonal, by_order = np.einsum("bii->bi", whole), defaultdict(list)
    lift = np.zeros(diagonal.shape)
    for rows in cliques:
        by_order[len(rows)].append(rows)
    for rows in map(np.array, by_order.values()):
        violation = -_least_eigenvalues(whole[:, rows[:, :, None], rows[:, None, :]])
        np.maximum.at(lift.T, rows, violation.T[:, None, :])
    diagonal += LIFT_MARGIN * lift + LEAST_LIFT * abs(diagonal)


def overlap_shares(cover: Cover, owned: list[np.ndarray]) -> np.ndarray:
    """Returns the overlap variables that split a slack into nearly semidefinite terms.

    `owned` has the slack's entries that each clique owns. The variables are 0 for a problem whose
    slack is far from the cone.
    """
    size = np.max([abs(matrix).max(axis=(1, 2)) for matrix in owned], axis=0)
    shift, (clique, row, column, unit) = FIRST_SHIFT * size, cover.overlaps
    found, left = np.zeros((len(size), len(unit))), np.flatnonzero(size > 0)
    orders = np.array([len(own.rows) for own in cover.cliques])
    places = (np.cumsum(orders**2) - orders**2)[clique] + row * orders[clique] + column
    for _ in range(SHIFTS):
        split = _Split(cover, [matrix[left] for matrix in owned], shift[left])
        if (is_definite := split.eliminate()).any():
            split.even_out()
            entries = np.concatenate([s.reshape(len(left), -1) for s in split.shares], 1)[:, places]
            found[left[is_definite]] = np.where(unit, entries.imag, entries.real)[is_definite]
        shift, left = shift * SHIFT_GROWTH, left[~is_definite]
        if not len(left):
            break
    return found


class _Split:
    """A matrix as a sum of `terms` on the cliques. `shares` is what each took from its parent."""

    def __init__(self, cover: Cover, owned: list[np.ndarray], shift: np.ndarray) -> None:
        self.cliques, self.terms = cover.cliques, owned
        self.shares, place = [*map(np.zeros_like, owned)], np.empty(cover.part.rows.size, int)
        self._in_parent = []
        for term, (rows, own, parent) in zip(owned, self.cliques, strict=True):
            term[:, :own, :own] += shift[:, None, None] * np.eye(own)
            place[self.cliques[parent].rows] = np.arange(len(self.cliques[parent].rows))
            self._in_parent.append(place[rows[own:]])

    def _move(self, k: int, share: np.ndarray) -> None:
        (_, own, parent), there = self.cliques[k], self._in_parent[k]
        self.shares[k][:, own:, own:] += share
        self.terms[k][:, own:, own:] += share
        self.terms[parent][:, there[:, None], there] -= share

    def eliminate(self) -> np.ndarray:
        """Runs block Cholesky, and returns the problems for which every pivot is definite.

        Each clique takes the least share that makes its term semidefinite.
        """
        is_definite = np.ones(len(self.terms[0]), bool)
        for k, (term, (_, own, parent)) in enumerate(zip(self.terms, self.cliques, strict=True)):
            pivot, side = term[:, :own, :own], term[:, :own, own:]
            is_definite &= _least_eigenvalues(pivot) > 0
            if not is_definite.any():
                break
            if parent >= 0:
                self._move(k, side.mT.conj() @ _solved(pivot, side) - term[:, own:, own:])
        return is_definite

    def even_out(self) -> None:
        """Gives each clique a part of what its parent can spare, from the roots down.

        `eliminate` leaves every term but the roots' singular, which would be a bad start.
        """
        waiting = np.bincount([clique.parent + 1 for clique in self.cliques])[1:]
        for k, (_, _, parent) in reversed([*enumerate(self.cliques)]):
            if parent >= 0:
                above, there = self.terms[parent], self._in_parent[k]
                columns = np.broadcast_to(np.eye(above.shape[1])[:, there], above[..., there].shape)
                inverse = _solved(above, columns)[:, there]
                self._move(k, _solved(inverse, columns[:, there]) / (1 + waiting[parent]))
                waiting[parent] -= 1
