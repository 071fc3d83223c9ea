"""The fronts of an elimination, cut into square tiles.

A panel is a front's next few pivots, as many as a tile is wide, with the rest of its list as their
boundary. A strip is that many states of a panel: its pivots, or a piece of its boundary.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from .fronts import Fronts

# Fronts of up to NARROW states are cut into the smaller tiles, and the rest into the larger.
TILES, NARROW = (8, 32), 96


def ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, k) with k < counts[i]."""
    i = np.repeat(np.arange(len(counts)), counts)
    return i, np.arange(len(i)) - (np.cumsum(counts) - counts)[i]


class Panels(NamedTuple):
    """A panel's pivots are keys[start:split], and its boundary keys[split:end]."""

    front: np.ndarray
    tile: np.ndarray
    start: np.ndarray
    split: np.ndarray
    end: np.ndarray
    children: np.ndarray

    @classmethod
    def of(cls, fronts: Fronts) -> Self:
        # A second size of tile doubles the time to compile, which a small matrix would not repay.
        wide = (fronts.sizes > NARROW) & (fronts.operations > 1e7)
        parent = fronts.parent
        while not wide[parent[wide]].all():
            wide[parent[wide]] = True
        tile = np.where(wide, TILES[1], TILES[0])
        counts = np.maximum(-(-fronts.pivots // tile), 1)
        front, k = ranges(counts)
        last = np.cumsum(counts) - 1
        children = np.stack([np.where(k > 0, np.arange(len(k)) - 1, -1), np.full(len(k), -1)], 1)
        # A front's last child comes just before it.
        below = np.arange(len(parent) - 1)
        children[(last - counts + 1)[parent[below]], 1 * (parent[below] > below + 1)] = last[below]
        start = fronts.start[front] + k * tile[front]
        split = np.minimum(start + tile[front], (fronts.start[:-1] + fronts.pivots)[front])
        return cls(front, tile[front], start, split, fronts.start[front + 1], children)

    @property
    def strips(self) -> np.ndarray:
        return -((self.split - self.end) // self.tile)


class Entries(NamedTuple):
    """Each entry belongs to the `panel` that has the earlier of its two states as a pivot. `row`
    and `column` count along that panel's strips."""

    panel: np.ndarray
    row: np.ndarray
    column: np.ndarray
    slot: np.ndarray

    @classmethod
    def of(cls, fronts: Fronts, panels: Panels, i: Any, j: Any, slot: np.ndarray) -> Self:
        owner = ranges(panels.split - panels.start)[0]
        order = np.argsort(np.minimum(i, j), kind="stable")
        i, j, panel = i[order], j[order], owner[np.minimum(i, j)[order]]

        def along(rank: np.ndarray) -> np.ndarray:
            place = fronts.find(panels.front[panel], rank)
            split = panels.split[panel]
            return place - np.where(place < split, panels.start[panel], split - panels.tile[panel])

        return cls(panel, along(i), along(j), slot[order])
