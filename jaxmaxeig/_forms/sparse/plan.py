"""The tables of indices that drive an elimination, a step at a time.

A loop over steps of one shape compiles once, however many sizes of front there are.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..._input.checks import allocation_limit
from ..._plumbing import pytree, static
from .dissection import dissect
from .fronts import Fronts
from .minimum_degree import ORDERS, minimum_degree
from .panels import Entries, Panels, ranges
from .schedule import Schedule, schedule

# In the place of an index: no state, or no entry.
NONE = 2**30
# Patterns with up to so many entries share their programs.
SHARED = 2**18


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
    steps = tuple(_steps(fronts, panels, entries, at, tile) for tile in at.shape.rooms)
    used = np.array([at.step[panels.tile == tile].max() + 1 for tile in at.shape.rooms], np.int32)
    work, clique = fronts.operations, 10 * fronts.sizes.max() > len(states)
    fills = work > 2e8 and work > (5e3 if clique else 2e5) * len(rows)
    strips = tuple(at.shape.strips.values())
    return Plan(steps, used if shared else None, strips, at.shape.pool, bool(fills))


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


def _steps(fronts: Fronts, panels: Panels, entries: Entries, at: Schedule, t: int) -> Steps:
    """For the tiles of width t."""
    chosen, count, n = np.flatnonzero(panels.tile == t), at.shape.steps[t], len(fronts.order)
    (wide, long, square, most), strips, address = at.shape.rooms[t], panels.strips, at.address
    m, step, (slot, strip, pair, _) = strips[chosen], at.step[chosen], at.first[chosen].T

    def table(width: int, k: Any, place: Any, values: np.ndarray, blank: int) -> np.ndarray:
        filled = np.full((count, width, *values.shape[1:]), blank, np.int32)
        filled[step[k], place] = values
        return filled

    # Strip 0 of a panel is its pivots.
    k, a = ranges(m + 1)
    own, place = chosen[k], np.where(a == 0, slot[k], wide + strip[k] + a - 1)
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

    k, a = ranges(m)
    panel = table(long, k, strip[k] + a, slot[k], 0)
    k, a = ranges(m**2)
    pairs = table(square, k, pair[k] + a, (strip[k] + np.divmod(a, m[k])).T, 0)
    destination = table(square, k, pair[k] + a, address[chosen[k]] + a * t * t, NONE)

    # The tiles of a step are those on the diagonal, those beside them, and those below them.
    mine = np.flatnonzero(panels.tile[entries.panel] == t)
    k = np.searchsorted(chosen, entries.panel[mine])
    mine, k = (x[np.argsort(step[k], kind="stable")] for x in (mine, k))
    (a, i), (b, j) = np.divmod(entries.row[mine], t), np.divmod(entries.column[mine], t)
    tile = np.where(a + b == 0, slot[k], wide + long * (a > 0) + strip[k] + a + b - 1)
    place = ranges(np.bincount(step[k]))[1]
    given = (entries.slot[mine], 0), ((tile * t + i) * t + j, NONE)
    own = (table(most, k, place, x, blank) for x, blank in given)
    counts = np.stack([np.full(count, wide), np.bincount(step, m, count)], 1)
    start = (np.cumsum(counts, 0) - counts).astype(np.int32)
    pivots, boundary = map(np.copy, np.split(states, [wide], 1))
    return Steps(pivots, boundary, panel, start, rows, columns, pairs, destination, *own)
