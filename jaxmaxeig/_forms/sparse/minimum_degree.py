"""An elimination tree from SuperLU's minimum-degree orders, for graphs that levels cut badly."""

import heapq
from typing import Any

import numpy as np

from .dissection import Tree, children_first

# The width of the tiles by which the cost of a front is judged.
TILE = 16
ORDERS = "COLAMD", "MMD_AT_PLUS_A"


def minimum_degree(edges: Any, order: str, most: float) -> Tree | None:
    """For a CSR pattern; None if it takes more than the `most` multiplications."""
    from scipy.sparse import diags_array, triu
    from scipy.sparse.linalg import spilu

    # SciPy gives an order only with factors, so ask for the least complete ones.
    dominant = (edges + diags_array(edges.sum(0) + edges.sum(1) + 1)).tocsc()
    rank = spilu(dominant, drop_tol=1, fill_factor=1, drop_rule="basic", permc_spec=order).perm_c
    states = np.argsort(rank)
    later = triu((edges + edges.T)[states][:, states], 1, "csr")
    if (found := _elimination_tree(later, most)) is None:
        return None
    front, parent = _amalgamated(*found)
    return children_first(front[rank], parent)


def _elimination_tree(later: Any, most: float) -> tuple[list[list[int]], list[int]] | None:
    """Each state's children, and how many later states it links to, fill-in included.

    One more state is the parent of all roots.
    """
    n = later.shape[0]
    neighbours = later.indices.tolist()
    start = later.indptr.tolist()
    children: list[list[int]] = [[] for _ in range(n + 1)]
    boundaries: dict[int, set[int]] = {}
    sizes = [0] * (n + 1)
    work = 0
    for state in range(n):
        inherited = sorted(map(boundaries.pop, children[state]), key=len)
        boundary = inherited.pop() if inherited else set()
        boundary.update(neighbours[start[state] : start[state + 1]], *inherited)
        boundary.discard(state)
        boundaries[state] = boundary
        sizes[state] = len(boundary)
        children[min(boundary, default=n)].append(state)
        work += len(boundary) ** 2
        if work > most:
            return None
    return children, sizes


def _amalgamated(children: list[list[int]], boundary: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Each state's front and each front's parent, with the root first.

    A child joins its parent's front where that takes fewer tiles. Of those that do not, the
    smallest are paired under empty fronts, until two remain.
    """

    def tiles(pivots: int, rest: int) -> float:
        size = (pivots + rest) / TILE + 1
        panels = -(-pivots // TILE)
        return panels * ((size - (panels - 1) / 2) ** 2 + 2)

    n = len(children) - 1
    pivots = [1] * (n + 1)
    above = list(range(n + 1))
    joined = list(range(n + 1))
    for state in range(n + 1):
        kept = []
        for child in sorted(children[state], key=boundary.__getitem__, reverse=True):
            apart = tiles(pivots[child], boundary[child]) + tiles(pivots[state], boundary[state])
            if tiles(pivots[child] + pivots[state], boundary[state]) <= apart:
                pivots[state] += pivots[child]
                joined[child] = state
                kept += children[child]
            else:
                kept.append(child)
        children[state] = kept

    for state in reversed(range(n + 1)):
        joined[state] = joined[joined[state]]
        if joined[state] != state:
            continue
        waiting = sorted((boundary[child], child) for child in children[state])
        while len(waiting) > 2:
            _, first = heapq.heappop(waiting)
            size, second = heapq.heappop(waiting)
            above[first] = above[second] = len(above)
            heapq.heappush(waiting, (size + 1, len(above)))
            above.append(state)
        for _, child in waiting:
            above[child] = state

    fronts = np.concatenate([np.unique(joined)[::-1], np.arange(n + 1, len(above))])
    number = np.zeros(len(above), np.int64)
    number[fronts] = np.arange(len(fronts))
    return number[joined[:n]], np.append(-1, number[above][fronts[1:]])
