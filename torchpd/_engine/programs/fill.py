"""Whether sparse factors will fit, which has to be known before a library allocates them."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

# All of these are tuned.
MOST_ENTRIES, MOST_WORK = 1 << 27, 4e10  # a factor's entries (1 GB), and its multiplications
MOST_ROUNDS, MOST_GROWTH = 12, 3  # give up after these rounds, or this growth of the graph
FEW_NEIGHBOURS = 16  # only nodes of up to this degree are eliminated in rounds


def is_affordable(starts: np.ndarray, rows: np.ndarray) -> bool:
    """Whether the factors of an upper triangle in compressed columns are small enough.

    It bounds their size for simple orders, which eliminate nodes of low degree in rounds and the
    rest as a band. Minimum degree, which the factors then use, does several times better.
    """
    size = len(starts) - 1
    if size**3 / 3 <= MOST_WORK:
        return True
    import scipy.sparse

    upper = scipy.sparse.csr_matrix((np.ones(len(rows), bool), rows, starts), (size, size))
    graph, counts = (upper + upper.T).tocsr(), np.zeros(0)
    most = MOST_GROWTH * graph.nnz
    for _ in range(MOST_ROUNDS):
        every = np.concatenate([counts, _band(graph)])
        if every.sum() <= MOST_ENTRIES and every @ every <= MOST_WORK:
            return True
        chosen, degrees = _independent(graph), np.diff(graph.indptr)
        if not chosen.any() or graph.nnz + (degrees[chosen] ** 2.0).sum() > 2 * most:
            break
        rest = graph[~chosen]
        links, counts = rest[:, chosen], np.concatenate([counts, degrees[chosen]])
        graph = (rest[:, ~chosen] + links @ links.T).tocsr()
    return False


def _band(graph: "csr_matrix") -> np.ndarray:
    """The length of each column of the factor's envelope, in Cuthill and McKee's reverse order
    with the nodes of many neighbours last."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    is_hub = np.diff(graph.indptr) > 10 * graph.shape[0] ** 0.5
    hubs, graph = np.arange(is_hub.sum()) + 1.0, graph[~is_hub][:, ~is_hub]
    if not (size := graph.shape[0]):
        return hubs
    places = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    first = np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
    lengths = np.bincount(first, minlength=size).cumsum() - np.arange(size)
    return np.concatenate([lengths + len(hubs), hubs])


def _independent(graph: "csr_matrix") -> np.ndarray:
    """An independent set: the nodes of low degree that have a lower one than their neighbours."""
    degrees = np.diff(graph.indptr)
    ranks = degrees + np.random.default_rng(0).random(len(degrees))
    is_least = ranks <= np.minimum.reduceat(ranks[graph.indices], graph.indptr[:-1])
    return is_least & (degrees <= FEW_NEIGHBOURS)
