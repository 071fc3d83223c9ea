"""The fronts of an elimination, cut into square tiles and packed into steps of one shape.

A loop over such steps compiles once, however many sizes of front there are. A panel is a front's
next few pivots, as many as a tile is wide, with the rest of its list as their boundary. A strip
is that many states of a panel: its pivots, or a piece of its boundary.
"""

import collections
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..._input.checks import allocation_limit
from ..._plumbing import pytree, static
from .dissection import dissect
from .fronts import Fronts

# Fronts of up to NARROW states are cut into the smaller tiles, and the rest into the larger.
TILES, NARROW = (8, 32), 96
# In the place of an index: no state, or no entry.
NONE = 2**30


class Steps(NamedTuple):
    """Arrays with the steps along the first axis. A step has a strip of pivots for each of its
    panels, and then all their strips of boundary.

    The pool holds each panel's Schur complement until its parent adds that in: the entry of child
    c for the states i and j of two strips is at rows[strip, c, i] + columns[strip, c, j].
    """

    pivots: Any
    boundary: Any
    # The panel of each strip of the boundary.
    panel: Any
    rows: Any
    columns: Any
    # The two strips of boundary for each tile of a Schur complement, and its place in the pool.
    pairs: Any
    destination: Any
    # For each of the matrix's own entries: its index among the values, and in the step's tiles.
    slots: Any
    places: Any


@pytree
class Plan:
    """Steps for each size of tile. If it `fills`, products may well be quicker."""

    steps: tuple[Steps, ...]
    pool: int = static()
    fills: bool = static()

    @property
    def ranks(self) -> Self:
        return replace(self, steps=(Steps(3, 3, 2, 4, 4, 3, 2, 2, 2),) * len(self.steps))


def plan(rows: np.ndarray, columns: np.ndarray, slots: np.ndarray, states: Any) -> Plan | None:
    """For the distinct off-diagonal entries among these `states`, counted along that list, with
    the values at `slots`. It is None for heavy fill."""
    from scipy.sparse import csr_array

    edges = csr_array((np.ones(len(rows), bool), (rows, columns)), (len(states),) * 2)
    graph = (edges + edges.T).astype(float)
    if (tree := dissect(graph)) is None:
        return None
    fronts = Fronts.of(graph, tree)
    panels = _Panels.of(fronts)
    # Wide numbers take 16 bytes, and padding may double that.
    if 32 * (panels.tile**2 * (1 + 2 * panels.strips)).sum() > allocation_limit():
        return None
    small = (panels.tile**2 * (1 + panels.strips) ** 2).sum() < 2**20

    def rounded(size: Any, least: int) -> int:
        """Small patterns get a few shapes, so that they share their programs."""
        return max(_power_of_two(size), least) if small else int(size)

    schedules = [_Schedule.of(panels, tile, rounded) for tile in np.unique(panels.tile).tolist()]
    address, pool = _addresses(panels, schedules)
    if pool >= NONE:
        return None
    rank = np.argsort(fronts.order)
    entries = _Entries.of(fronts, panels, rank[rows], rank[columns], slots)
    fronts = fronts._replace(order=states[fronts.order])
    steps = (_steps(fronts, panels, s, address, entries, rounded) for s in schedules)
    work, largest = fronts.operations, fronts.sizes.max()
    fills = work > 2e8 and (10 * largest > len(states) or work > 2e5 * len(rows))
    return Plan(tuple(steps), rounded(pool, 2**18), bool(fills))


def _power_of_two(x: Any) -> int:
    return 1 << (int(x) - 1).bit_length()


def _ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, k) with k < counts[i]."""
    i = np.repeat(np.arange(len(counts)), counts)
    return i, np.arange(len(i)) - (np.cumsum(counts) - counts)[i]


class _Panels(NamedTuple):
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
        wide, parent = (fronts.sizes > NARROW) & (fronts.operations > 1e7), fronts.parent
        while not wide[above := parent[wide]].all():
            wide[above] = True
        tile = np.where(wide, TILES[1], TILES[0])
        counts = np.maximum(-(-fronts.pivots // tile), 1)
        (front, k), last = _ranges(counts), np.cumsum(counts) - 1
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


class _Schedule(NamedTuple):
    """For the `panels` with one size of tile: each one's `step`, and its `first` places there
    among the pivots, the boundary and the pairs. `shape` counts the steps and those places."""

    tile: int
    panels: np.ndarray
    step: np.ndarray
    first: np.ndarray
    shape: tuple[int, ...]

    @classmethod
    def of(cls, panels: _Panels, tile: int, rounded: Any) -> Self:
        """Each panel takes the first step after its children that has room for it."""
        chosen = np.flatnonzero(panels.tile == tile)
        needs = panels.strips[chosen, None] ** np.arange(3)
        number = np.full(len(panels.tile) + 1, -1)
        number[chosen] = np.arange(len(chosen))
        children, height = number[panels.children[chosen]].tolist(), [0] * (len(chosen) + 1)
        for k, (a, b) in enumerate(children):
            height[k] = max(height[a], height[b]) + 1
        # With few steps beside the tree's height, the first and the last would be half empty.
        count = min(6 * max(height), max(needs[:, 2].sum() / max(needs[:, 2].max(), 1), 1))
        room = np.maximum(np.ceil(needs.sum(0) / count), needs.max(0).clip(1))
        room = list(map(rounded, room, (16, 64, 512)))
        used: Any = collections.defaultdict(lambda: (0, 0, 0))
        steps, first, leaf = [-1] * (len(chosen) + 1), [], 0
        for k, ((a, b), (_, m, square)) in enumerate(zip(children, needs.tolist(), strict=True)):
            step = max(steps[a], steps[b]) + 1 or leaf
            while (u := used[step])[0] == room[0] or u[1] + m > room[1] or u[2] + square > room[2]:
                step += 1
            steps[k], used[step] = step, (u[0] + 1, u[1] + m, u[2] + square)
            leaf = step if a == b else leaf
            first.append(u)
        shape = rounded(max(steps) + 1, 32), *room
        return cls(tile, chosen, np.array(steps[:-1]), np.array(first), shape)


def _addresses(panels: _Panels, schedules: list[_Schedule]) -> tuple[np.ndarray, int]:
    """Where each Schur complement begins in the pool, and the pool's size. It begins with zeros."""
    sizes = [size and _power_of_two(size) for size in ((panels.tile * panels.strips) ** 2).tolist()]
    address, free, top = [0] * len(sizes), collections.defaultdict(list), TILES[0] ** 2
    children = panels.children.tolist()
    for schedule in schedules:
        # A step reads before it writes, so a parent may take the place of its child.
        for k in schedule.panels[np.argsort(schedule.step, kind="stable")].tolist():
            for child in children[k]:
                if child >= 0:
                    free[sizes[child]].append(address[child])
            if not free[sizes[k]]:
                free[sizes[k]].append(top)
                top += sizes[k]
            address[k] = free[sizes[k]].pop()
    return np.array(address), top


class _Entries(NamedTuple):
    """Each entry belongs to the `panel` that has the earlier of its two states as a pivot. `row`
    and `column` count along that panel's strips."""

    panel: np.ndarray
    row: np.ndarray
    column: np.ndarray
    slot: np.ndarray

    @classmethod
    def of(cls, fronts: Fronts, panels: _Panels, i: Any, j: Any, slot: np.ndarray) -> Self:
        owner = _ranges(panels.split - panels.start)[0]
        order = np.argsort(np.minimum(i, j), kind="stable")
        i, j, panel = i[order], j[order], owner[np.minimum(i, j)[order]]

        def along(rank: np.ndarray) -> np.ndarray:
            place, split = fronts.find(panels.front[panel], rank), panels.split[panel]
            return place - np.where(place < split, panels.start[panel], split - panels.tile[panel])

        return cls(panel, along(i), along(j), slot[order])


def _steps(
    fronts: Fronts, panels: _Panels, at: _Schedule, address: Any, entries: _Entries, rounded: Any
) -> Steps:
    t, (count, wide, long, square), n = at.tile, at.shape, len(fronts.order)
    strips, step, (slot, strip, pair) = panels.strips, at.step, at.first.T
    m = strips[at.panels]

    def table(width: int, k: Any, place: Any, values: np.ndarray, blank: int) -> np.ndarray:
        filled = np.full((count, width, *values.shape[1:]), blank, np.int32)
        filled[step[k], place] = values
        return filled

    # Strip 0 of a panel is its pivots.
    k, a = _ranges(m + 1)
    own, place = at.panels[k], np.where(a == 0, slot[k], wide + strip[k] + a - 1)
    begin = np.where(a == 0, panels.start[own], panels.split[own] + (a - 1) * t)
    listed = begin[:, None] + np.arange(t)
    real = listed < np.where(a == 0, panels.split[own], panels.end[own])[:, None]
    rank = fronts.keys[np.where(real, listed, 0)] % n
    states = table(wide + long, k, place, np.where(real, fronts.order[rank], NONE), NONE)
    rows, columns = np.full((2, count, wide + long, 2, t), -NONE, np.int32)
    for c in range(2):
        has = panels.children[own, c] >= 0
        child = panels.children[own[has], c, None]
        found = fronts.find(panels.front[child], rank[has]) - panels.split[child]
        (piece, i), size = np.divmod(found, panels.tile[child]), panels.tile[child]
        known, where = real[has] & (found >= 0), (step[k[has]], place[has], c)
        row = address[child] + (piece * strips[child] * size + i) * size
        rows[where] = np.where(known, row, -NONE)
        columns[where] = np.where(known, piece * size**2 + i, -NONE)

    k, a = _ranges(m)
    panel = table(long, k, strip[k] + a, slot[k], 0)
    k, a = _ranges(m**2)
    pairs = table(square, k, pair[k] + a, (strip[k] + np.divmod(a, m[k])).T, 0)
    destination = table(square, k, pair[k] + a, address[at.panels[k]] + a * t * t, NONE)

    # The tiles of a step are those on the diagonal, those beside them, and those below them.
    mine = np.flatnonzero(panels.tile[entries.panel] == t)
    k = np.searchsorted(at.panels, entries.panel[mine])
    mine, k = (x[np.argsort(step[k], kind="stable")] for x in (mine, k))
    (a, i), (b, j) = np.divmod(entries.row[mine], t), np.divmod(entries.column[mine], t)
    tile = np.where(a + b == 0, slot[k], wide + long * (a > 0) + strip[k] + a + b - 1)
    place = _ranges(np.bincount(step[k]))[1]
    given = (entries.slot[mine], 0), ((tile * t + i) * t + j, NONE)
    own = (
        table(rounded(place.max(initial=0) + 1, 2**11), k, place, x, blank) for x, blank in given
    )
    return Steps(states[:, :wide], states[:, wide:], panel, rows, columns, pairs, destination, *own)
