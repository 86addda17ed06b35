"""Two functions rely on behaviour that SciPy does not promise. These tests fail if it changes."""

import numpy as np
import pytest
import scipy.sparse as sp

from gpusdp._backend.sparse.coordinates import coo
from gpusdp._backend.sparse.elimination import edges_of, minimum_degree

COO_CHANGED = "SciPy's coo_array has changed, and `coordinates.coo` must follow it"
ORDER_CHANGED = "SciPy's spilu no longer gives `minimum_degree` a minimum-degree order"


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(3, 4), (3, 4, 4)])
def test_coo_builds_what_scipys_constructor_builds(shape, dtype):
    """The entries are unsorted, and some are repeated."""
    rng = np.random.default_rng(0)
    values, coords = rng.random(30).astype(dtype), tuple(rng.integers(n, size=30) for n in shape)
    found, expected = coo(values, coords, shape), sp.coo_array((values, coords), shape)
    assert type(found) is type(expected), COO_CHANGED
    np.testing.assert_equal(vars(found), vars(expected), COO_CHANGED)
    assert (found.shape, found.dtype, found.nnz) == (shape, dtype, 30), COO_CHANGED
    for use in (lambda a: a, lambda a: 2 * a, lambda a: a.reshape((3, -1)).tocsr()):
        np.testing.assert_array_equal(use(found).toarray(), use(expected).toarray(), COO_CHANGED)
    found.sum_duplicates()
    assert found.nnz == np.count_nonzero(expected.toarray()) < 30, COO_CHANGED


def test_arrays_from_coo_share_no_state():
    """Each is a shallow copy of one cached empty array."""
    first = coo(np.array([1.0, 2]), (np.array([1, 1]), np.array([0, 0])), (2, 2))
    second = coo(np.array([5.0]), (np.array([0]), np.array([1])), (2, 2))
    first.sum_duplicates()
    assert first.toarray().tolist() == [[0, 0], [3, 0]], COO_CHANGED
    assert second.toarray().tolist() == [[0, 5], [0, 0]], COO_CHANGED
    assert not second.has_canonical_format, COO_CHANGED


def fill(first, second, order):
    """Counts the edges that eliminating a graph's nodes in this order adds."""
    links = np.zeros((len(order), len(order)), bool)
    links[first, second] = links[second, first] = True
    links = links[order][:, order]
    for k in range(len(order)):
        links[k + 1 :, k + 1 :] |= np.outer(links[k, k + 1 :], links[k, k + 1 :])
    return np.triu(links, 1).sum() - len(first)


def ordered(first, second, size):
    early, late = minimum_degree(edges_of(first, second, size), np.zeros(size, bool))
    assert sorted(early) == [*range(size)] and not len(late), ORDER_CHANGED
    return early


def test_minimum_degree_eliminates_a_tree_without_fill():
    """The nodes are shuffled, so neither the given order nor the inverse permutation would do."""
    rng, size = np.random.default_rng(0), 60
    names = rng.permutation(size)
    children, parents = names[1:], names[rng.integers(np.arange(1, size))]
    order = ordered(children, parents, size)
    assert fill(children, parents, order) == 0, ORDER_CHANGED
    assert min(fill(children, parents, o) for o in (np.arange(size), np.argsort(order))) > 20


def test_minimum_degree_beats_the_banded_order_of_a_grid():
    nodes = np.arange(400).reshape(20, 20)
    first = np.append(nodes[:-1], nodes[:, :-1])
    second = np.append(nodes[1:], nodes[:, 1:])
    banded = fill(first, second, nodes.ravel())
    assert fill(first, second, ordered(first, second, 400)) < 0.5 * banded, ORDER_CHANGED
