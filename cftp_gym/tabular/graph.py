"""The structure of a chain, read from which moves are possible: reach, closed classes and period."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cftp_gym.spaces import Array


def reachable(graph: sparse.csr_array, sources: Array) -> Array:
    """The sorted nodes that some source leads to, the sources included."""
    n = graph.shape[0]
    indices = np.append(graph.indices, sources).astype(np.int32)
    indptr = np.append(graph.indptr, len(indices)).astype(np.int32)
    rooted = sparse.csr_array((np.ones(len(indices)), indices, indptr), shape=(n + 1, n + 1))
    found = csgraph.breadth_first_order(rooted, n, return_predecessors=False)
    return np.sort(found[1:]).astype(np.int64)


def closed_classes(graph: sparse.csr_array, within: Array | None = None) -> list[Array]:
    """The classes that cannot be left, each sorted, in order of first node; only those in `within` if given."""
    graph = graph.copy()
    graph.sum_duplicates()  # scipy's search for strong components can loop on repeated edges
    count, labels = csgraph.connected_components(graph, connection="strong")
    origins = np.repeat(labels, np.diff(graph.indptr))
    closed = np.ones(count, bool)
    closed[origins[origins != labels[graph.indices]]] = False
    nodes = np.arange(len(labels)) if within is None else within
    nodes = nodes[closed[labels[nodes]]]
    nodes = nodes[np.argsort(labels[nodes], kind="stable")]
    classes = np.split(nodes, np.flatnonzero(np.diff(labels[nodes])) + 1)
    return sorted(classes, key=lambda members: members[0])


def period(graph: sparse.csr_array, members: Array) -> int:
    """The period of one closed class."""
    inside = graph[members][:, members]
    levels = csgraph.dijkstra(inside, indices=0, unweighted=True).astype(np.int64)
    edges = inside.tocoo()
    return int(np.gcd.reduce(levels[edges.row] + 1 - levels[edges.col]))
