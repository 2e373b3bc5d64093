"""Coarser and coarser grids for a sparse matrix, found on the host from its pattern alone.

This is smoothed aggregation (Vaněk, Mandel and Brezina, Computing 56, 1996). The values are left
out so that they may be traced.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .matrices import Ellpack, ellpack

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_COARSEST = 8  # nodes, which a Krylov method deals with in as many iterations
_MOST_PADDING = 4.0  # of the rows of a transfer, as a multiple of its entries


class CoarseGrid(NamedTuple):
    """The interpolation from it to the next finer grid, and the transpose of that."""

    to_fine: Ellpack
    to_coarse: Ellpack


def _largest_nearby(graph: "csr_array", values: np.ndarray) -> np.ndarray:
    return np.maximum.reduceat(values[graph.indices], graph.indptr[:-1])


def _aggregates(graph: "csr_array") -> np.ndarray:
    """Number each node by its root. Luby's method picks roots at least three edges apart."""
    rank = 1 + np.random.default_rng(0).permutation(graph.shape[0])
    is_root = np.zeros(len(rank), bool)
    while rank.any():
        is_root |= (rank > 0) & (rank == _largest_nearby(graph, _largest_nearby(graph, rank)))
        rank[_largest_nearby(graph, _largest_nearby(graph, is_root))] = 0
    number = _largest_nearby(graph, is_root * np.cumsum(is_root))
    return np.where(number > 0, number, _largest_nearby(graph, number)) - 1


def coarse_grids(indices: np.ndarray, size: int) -> tuple[CoarseGrid, ...]:
    """Return those of a matrix with entries at these [entry, 2], finest first."""
    from scipy import sparse

    rows, columns = indices[(indices < size).all(1)].T  # a BCOO is padded with others
    graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
    graph, grids = (graph + graph.T + sparse.identity(size)).tocsr(), []
    while (size := graph.shape[0]) > _COARSEST:
        graph.data[:] = 1
        members = sparse.csr_array((np.ones(size), (np.arange(size), _aggregates(graph))))
        # A node takes from each aggregate in proportion to its neighbours in it.
        counts = (graph @ members).tocoo()
        weights = counts.data / np.diff(graph.indptr)[counts.row]
        fine, coarse = counts.row, counts.col
        padded = max(size * np.bincount(fine).max(), counts.shape[1] * np.bincount(coarse).max())
        # A graph with hubs, or with hardly any edges, is no mesh, and has no use for more grids.
        if padded > _MOST_PADDING * len(weights) or 2 * counts.shape[1] > size:
            break
        to_fine = ellpack(weights, fine, coarse, size)
        grids.append(CoarseGrid(to_fine, ellpack(weights, coarse, fine, counts.shape[1])))
        graph = (members.T @ counts).tocsr()
    return tuple(grids)
