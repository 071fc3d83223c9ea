"""Nested dissection of a graph, on the host. Its separators are levels of a breadth-first search.

Each round splits every connected part at once, so the work is a few passes over the edges for
each level of the tree.
"""

import math
from typing import Any, NamedTuple

import numpy as np

# A part with up to so many states is not split.
LEAF = 16
# A graph fills in if a separator is longer than this, and more than a twentieth of its part.
LONGEST = 3000


class Tree(NamedTuple):
    """The `front` of each state and the `parent` of each front, which has at most two children.

    Edges join a front only to itself and its ancestors. Children come first, and the root last.
    """

    front: np.ndarray
    parent: np.ndarray


def dissect(graph: Any) -> Tree | None:
    """For a symmetric CSR pattern; None if it has no small separator."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    n = graph.shape[0]
    degree = np.diff(graph.indptr)
    # A search would pass through a hub to everywhere, so the hubs are the first separator.
    separator = degree > max(10 * np.median(degree), 32, np.quantile(degree, 1 - 2 / math.sqrt(n)))
    states = np.arange(n)
    front = np.zeros(n, np.int64)
    parent = np.array([-1])
    first_round = True
    while not separator.all():
        states = states[~separator]
        graph = _induced(graph, ~separator)
        part = _components(graph)
        size = np.bincount(part)
        above = np.empty(part.max() + 1, np.int64)
        above[part] = front[states]
        own, parents = _fronts(size, above)
        front[states] = np.where(own < 0, above, own + len(parent))[part]
        parent = np.append(parent, parents)
        large = size[part] > LEAF
        if not large.any():
            break
        graph = _induced(graph, large)
        states = states[large]
        part = _renumbered(part[large])
        separator = _separators(graph, part)
        if (np.bincount(part, separator) > np.maximum(np.bincount(part) / 20, LONGEST)).any():
            return None
        if first_round:
            # Searches are several times as fast if neighbours lie close in memory.
            order = reverse_cuthill_mckee(graph, symmetric_mode=True)
            graph = graph[order][:, order]
            states = states[order]
            separator = separator[order]
        first_round = False
    return children_first(front, _binary(parent))


def _induced(graph: Any, keep: np.ndarray) -> Any:
    return graph if keep.all() else graph[keep][:, keep]


def _renumbered(labels: np.ndarray) -> np.ndarray:
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]


def _components(graph: Any) -> np.ndarray:
    from scipy.sparse.csgraph import connected_components

    # For a symmetric graph this is the same, and saves the transpose.
    return connected_components(graph, connection="strong")[1]


def _fronts(size: np.ndarray, above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A new front for each part, and those fronts' parents.

    Small parts below one separator share fronts, or join it (-1) if they are slivers.
    """
    small = size <= LEAF
    joins = small & (np.bincount(above, size * small)[above] <= LEAF // 3)
    order = np.flatnonzero(~joins)[np.lexsort((size[~joins], above[~joins]))]
    new = np.diff(above[order], prepend=-1) > 0
    total = np.cumsum(size[order])
    total -= np.maximum.accumulate(np.where(new, total - size[order], 0))
    new |= ~small[order] | (np.diff((total - 1) // LEAF, prepend=0) > 0)
    own = np.full(len(size), -1)
    own[order] = np.cumsum(new) - 1
    return own, above[order[new]]


def _best(score: np.ndarray, group: np.ndarray) -> np.ndarray:
    """For each group, an index at which the score is largest."""
    top, best = np.full(group.max() + 1, -np.inf), np.zeros(group.max() + 1, np.int64)
    np.maximum.at(top, group, score.astype(float))
    places = np.flatnonzero(score == top[group])
    best[group[places]] = places
    return best


def _levels(graph: Any, sources: np.ndarray) -> np.ndarray:
    """Each state's distance from its part's source. One search starts at a state before all."""
    from scipy.sparse.csgraph import breadth_first_order

    n = graph.shape[0]
    indices = np.append(graph.indices, sources.astype(graph.indices.dtype))
    pointers = np.concatenate([graph.indptr, [len(indices)]], dtype=indices.dtype)
    joined = type(graph)((np.ones(len(indices)), indices, pointers), (n + 1, n + 1))
    order, previous = breadth_first_order(joined, n)
    found = np.cumsum(np.bincount(previous[:n], minlength=n + 1)[order])
    ends = [0]
    while ends[-1] < n:
        ends.append(found[ends[-1]])
    level = np.empty(n, np.int32)
    level[order[1:]] = np.repeat(np.arange(len(ends) - 1), np.diff(ends))
    return level


def _separators(graph: Any, part: np.ndarray) -> np.ndarray:
    """In each part, the states of one level that lead on to the next."""
    degree, size = np.diff(graph.indptr), np.bincount(part)
    level = _levels(graph, _best(-degree, part))
    level = _levels(graph, _best(level + 1 / (1 + degree), part))
    leads_on = np.maximum.reduceat(level[graph.indices], graph.indptr[:-1]) > level
    # In a tree a level falls apart into many branches. Go back to where a large one begins.
    low = np.zeros_like(size)
    high = _sparsest_level(part, level, leads_on) + 1
    tried = high - 1
    cut = level == 0
    while (unsettled := high - low > 1).any():
        branch = _largest_branch(graph, part, unsettled[part] & (level >= tried[part]))
        large = 4 * np.bincount(part, branch) >= size
        cut = np.where(large[part], branch & (level == tried[part]), cut)
        low = np.where(large, tried, low)
        high = np.where(unsettled & ~large, tried, high)
        tried = (low + high) // 2
    return cut & (leads_on | (np.bincount(part, cut & leads_on) == 0)[part])


def _sparsest_level(part: np.ndarray, level: np.ndarray, leads_on: np.ndarray) -> np.ndarray:
    """For each part, the level with the fewest states for the pairs that it separates."""
    depth = level[_best(level, part)] + 1
    size = np.bincount(part)
    first = np.cumsum(depth) - depth
    owner = np.repeat(np.arange(len(size)), depth)
    slot = first[part] + level
    cut = np.bincount(slot, leads_on)
    beyond = np.cumsum(size)[owner] - np.cumsum(np.bincount(slot))
    before = size[owner] - beyond - cut
    lopsided = np.maximum(0.3 - np.minimum(before, beyond) / size[owner], 0)
    cost = cut / np.maximum(before * beyond, 1) + 1e3 * lopsided
    return np.maximum(_best(-cost, owner) - first, 1)


def _largest_branch(graph: Any, part: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """In each part, the largest connected set of the states that are kept."""
    branch = np.full(len(part), -1)
    branch[keep] = _components(_induced(graph, keep))
    size = np.where(keep, np.bincount(branch + 1)[branch + 1], 0)
    return keep & (branch == branch[_best(size, part)][part])


def _binary(parent: np.ndarray) -> np.ndarray:
    """With empty fronts that join children in pairs."""
    while (excess := np.bincount(parent + 1)[parent + 1] - 2).max() > 0:
        children = np.flatnonzero(excess > 0)
        children = children[np.argsort(parent[children], kind="stable")]
        place = np.arange(len(children)) - np.searchsorted(parent[children], parent[children])
        first = np.flatnonzero((place % 2 == 0) & (place <= excess[children]))
        parent = np.append(parent, parent[children[first]])
        parent[children[[first, first + 1],]] = np.arange(len(parent) - len(first), len(parent))
    return parent


def children_first(front: np.ndarray, parent: np.ndarray) -> Tree:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import depth_first_order

    count = len(parent)
    edges = np.array([parent[1:], np.arange(1, count)], np.int32)
    tree = csr_array((np.ones(count - 1), edges), (count, count))
    order = depth_first_order(tree, 0, return_predecessors=False)[::-1]
    number = np.append(np.argsort(order), -1)
    return Tree(number[front], number[parent[order]])
