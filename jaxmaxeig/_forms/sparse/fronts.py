"""The symbolic factorisation: which states each step of a multifrontal elimination touches."""

from typing import Any, NamedTuple, Self

import numpy as np

from .dissection import Tree


class Fronts(NamedTuple):
    """Each front lists its `pivots` and then its boundary: the later states that they link to,
    fill-in included. A state is known by its rank in the `order` of elimination.

    The lists lie end to end in `keys`, as front * n + rank, and `start` says where each begins.
    """

    order: np.ndarray
    parent: np.ndarray
    pivots: np.ndarray
    keys: np.ndarray
    start: np.ndarray

    @classmethod
    def of(cls, graph: Any, tree: Tree) -> Self:
        n = len(tree.front)
        order = np.argsort(tree.front, kind="stable")
        parent = tree.parent
        pivots = np.bincount(tree.front, minlength=len(parent))
        rank = np.argsort(order)
        end, depth = np.cumsum(pivots), _depths(parent)
        front = np.repeat(tree.front, np.diff(graph.indptr))
        later = rank[graph.indices]
        links = (front * n + later)[later >= end[front]]
        links = links[np.argsort(depth[links // n], kind="stable")]
        by_depth = np.split(links, np.cumsum(np.bincount(depth[links // n], None, depth.max() + 1)))
        # A front's boundary is its own links and what its children's boundaries hand up.
        keys = [tree.front[order] * n + np.arange(n)]
        handed_up = links[:0]
        for own in reversed(by_depth):
            keys.append(_distinct(np.append(own, handed_up)))
            front, later = np.divmod(keys[-1], n)
            handed_up = (parent[front] * n + later)[later >= end[parent[front]]]
        listed = np.sort(np.concatenate(keys))
        start = np.searchsorted(listed, n * np.arange(len(parent) + 1))
        return cls(order, parent, pivots, listed, start)

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.start)

    @property
    def operations(self) -> float:
        """The multiplications of a factorisation."""
        sizes = self.sizes.astype(float)
        return float((sizes**3 - (sizes - self.pivots) ** 3).sum() / 3)

    def find(self, front: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """The place in `keys` of each state in each front's list, or -1 if it is not there."""
        wanted = front * len(self.order) + rank
        place = np.searchsorted(self.keys, wanted).clip(max=len(self.keys) - 1)
        return np.where(self.keys[place] == wanted, place, -1)


def _depths(parent: np.ndarray) -> np.ndarray:
    depth = np.zeros(len(parent), np.int16)
    above = parent
    while (below := above >= 0).any():
        depth = depth + below
        above = np.where(below, parent[above], -1)
    return depth


def _distinct(keys: np.ndarray) -> np.ndarray:
    """This is many times as fast as `numpy.unique`, which hashes."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]
