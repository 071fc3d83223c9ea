"""The tables of indices that drive an elimination, a step at a time.

A loop over steps of one shape compiles once, however many sizes of front there are.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..._input.checks import allocation_limit
from ..._jax import pytree, static
from .dissection import dissect
from .fronts import Fronts
from .minimum_degree import ORDERS, minimum_degree
from .panels import Entries, Panels, ranges
from .schedule import Schedule, schedule

# In the place of an index: no state, or no entry.
NONE = 2**30
# Patterns with up to so many entries share their programs.
SHARED = 2**18


def is_used(places: Any) -> Any:
    return places < NONE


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
    # Where its panels, and where its strips, begin in the factors.
    start: Any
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
    """Steps for each size of tile, of which a shared shape has only so many `used`; the rest do
    nothing. The factors have room for so many `strips`. If it `fills`, products may be quicker."""

    steps: tuple[Steps, ...]
    used: Any
    strips: tuple[int, ...] = static()
    pool: int = static()
    fills: bool = static()

    @property
    def ranks(self) -> Self:
        steps = (Steps(3, 3, 2, 2, 4, 4, 3, 2, 2, 2),) * len(self.steps)
        return replace(self, steps=steps, used=None if self.used is None else 1)

    @property
    def numbers(self) -> int:
        """In the pool and the factors."""
        pairs = zip(self.steps, self.strips, strict=True)
        return self.pool + sum(2 * strips * x.pivots.shape[-1] ** 2 for x, strips in pairs)

    def length(self, k: int) -> Any:
        """How many steps to take with the tiles of this size."""
        return len(self.steps[k].pivots) if self.used is None else self.used[k]


def plan(rows: np.ndarray, columns: np.ndarray, slots: np.ndarray, states: Any) -> Plan | None:
    """For the distinct off-diagonal entries among these `states`, counted along that list, with
    the values at `slots`. It is None for heavy fill."""
    if (fronts := _ordered(rows, columns, len(states))) is None:
        return None
    panels = Panels.of(fronts)
    # Wide numbers take 16 bytes, and padding may double that.
    if 32 * (panels.tile**2 * (1 + 2 * panels.strips)).sum() > allocation_limit():
        return None
    rank = np.argsort(fronts.order)
    entries = Entries.of(fronts, panels, rank[rows], rank[columns], slots)
    shared = len(rows) <= SHARED
    at = schedule(panels, np.bincount(entries.panel, None, len(panels.tile)), shared)
    if at.shape.pool >= NONE:
        return None
    fronts = fronts._replace(order=states[fronts.order])
    steps = tuple(_Tables(fronts, panels, at, tile).steps(entries) for tile in at.shape.rooms)
    used = np.array([at.step[panels.tile == tile].max() + 1 for tile in at.shape.rooms], np.int32)
    strips = tuple(at.shape.strips.values())
    return Plan(steps, used if shared else None, strips, at.shape.pool, _fills(fronts, len(rows)))


def _fills(fronts: Fronts, entries: int) -> bool:
    """Whether to try products first. A graph with a huge front usually mixes quickly."""
    has_clique = 10 * fronts.sizes.max() > len(fronts.order)
    return fronts.operations > max(2e8, (5e3 if has_clique else 2e5) * entries)


def _ordered(rows: np.ndarray, columns: np.ndarray, n: int) -> Fronts | None:
    """Minimum degree is the slower to find, so it is tried only where dissection does far worse
    than on a plane grid."""
    from scipy.sparse import csr_array

    edges = csr_array((np.ones(len(rows), bool), (rows, columns)), (n, n))
    graph = (edges + edges.T).astype(float)
    if (tree := dissect(graph)) is None:
        return None
    fronts = Fronts.of(graph, tree)
    poor = max(100 * n**1.5, 3e7) < fronts.operations < 3e10 and n <= 10**5
    for order in ORDERS if poor else ():
        if tree := minimum_degree(edges.astype(float), order, 0.7 * fronts.operations):
            fronts = Fronts.of(graph, tree)
    return fronts


class _Tables:
    """For the `chosen` panels, whose tiles have the width t. An index k counts among those."""

    def __init__(self, fronts: Fronts, panels: Panels, at: Schedule, t: int) -> None:
        self.fronts, self.panels, self.t = fronts, panels, t
        self.address = at.address
        self.count = at.shape.steps[t]
        self.room = at.shape.rooms[t]
        self.chosen = np.flatnonzero(panels.tile == t)
        self.strips = panels.strips[self.chosen]
        self.step = at.step[self.chosen]
        # Where each panel, its strips and its pairs begin in their step.
        self.slot, self.strip, self.pair, _ = at.first[self.chosen].T

    def steps(self, entries: Entries) -> Steps:
        states, rows, columns = self._strips()
        pivots, boundary = map(np.copy, np.split(states, [self.room.panels], 1))
        k, a = ranges(self.strips)
        panel = self._table(self.room.strips, k, self.strip[k] + a, self.slot[k], 0)
        start = self._starts()
        pairs, destination = self._pairs()
        own = self._own(entries)
        return Steps(pivots, boundary, panel, start, rows, columns, pairs, destination, *own)

    def _table(self, width: int, k: Any, place: Any, values: np.ndarray, blank: int) -> np.ndarray:
        filled = np.full((self.count, width, *values.shape[1:]), blank, np.int32)
        filled[self.step[k], place] = values
        return filled

    def _starts(self) -> np.ndarray:
        strips = np.bincount(self.step, self.strips, self.count)
        counts = np.stack([np.full(self.count, self.room.panels), strips], 1)
        return (np.cumsum(counts, 0) - counts).astype(np.int32)

    def _strips(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The states of each strip, and their rows and columns in the children's complements."""
        fronts, panels, t = self.fronts, self.panels, self.t
        width = self.room.panels + self.room.strips
        k, a = ranges(self.strips + 1)
        own = self.chosen[k]
        are_pivots = a == 0
        place = np.where(are_pivots, self.slot[k], self.room.panels + self.strip[k] + a - 1)
        begin = np.where(are_pivots, panels.start[own], panels.split[own] + (a - 1) * t)
        end = np.where(are_pivots, panels.split[own], panels.end[own])
        listed = begin[:, None] + np.arange(t)
        real = listed < end[:, None]
        rank = fronts.keys[np.where(real, listed, 0)] % len(fronts.order)
        states = self._table(width, k, place, np.where(real, fronts.order[rank], NONE), NONE)

        rows, columns = np.full((2, self.count, width, 2, t), -NONE, np.int32)
        for c in range(2):
            has = panels.children[own, c] >= 0
            child = panels.children[own[has], c, None]
            found = fronts.find(panels.front[child], rank[has]) - panels.split[child]
            known = real[has] & (found >= 0)
            size = panels.tile[child]
            piece, i = np.divmod(found, size)
            row = self.address[child] + (piece * panels.strips[child] * size + i) * size
            at = self.step[k[has]], place[has], c
            rows[at] = np.where(known, row, -NONE)
            columns[at] = np.where(known, piece * size**2 + i, -NONE)
        return states, rows, columns

    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        k, a = ranges(self.strips**2)
        place = self.pair[k] + a
        strips = (self.strip[k] + np.divmod(a, self.strips[k])).T
        address = self.address[self.chosen[k]] + a * self.t**2
        width = self.room.pairs
        return self._table(width, k, place, strips, 0), self._table(width, k, place, address, NONE)

    def _own(self, entries: Entries) -> tuple[np.ndarray, np.ndarray]:
        """The tiles of a step are those on the diagonal, those beside them, and those below."""
        t, room = self.t, self.room
        mine = np.flatnonzero(self.panels.tile[entries.panel] == t)
        k = np.searchsorted(self.chosen, entries.panel[mine])
        by_step = np.argsort(self.step[k], kind="stable")
        mine, k = mine[by_step], k[by_step]
        a, i = np.divmod(entries.row[mine], t)
        b, j = np.divmod(entries.column[mine], t)
        off_diagonal = room.panels + room.strips * (a > 0) + self.strip[k] + a + b - 1
        tile = np.where(a + b == 0, self.slot[k], off_diagonal)
        _, place = ranges(np.bincount(self.step[k]))
        slots = self._table(room.entries, k, place, entries.slot[mine], 0)
        return slots, self._table(room.entries, k, place, (tile * t + i) * t + j, NONE)
