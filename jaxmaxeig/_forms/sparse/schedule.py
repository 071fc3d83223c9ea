"""Panels, packed into steps of one shape. Patterns of about the same size get the same shape, and
so share their programs."""

import bisect
import collections
import math
from typing import NamedTuple, Self

import numpy as np

from ..._jax.devices import on_cpu
from .panels import TILES, Panels

# The pairs of strips in a step are multiplied in chunks of so many numbers.
CHUNK = 2**14
# A shape that may be shared has so much more room than its first pattern needs, and at least this.
SPARE, LEAST_ROOM, LEAST_STEPS, LEAST = 1.4, (16, 64, 512, 2048), 32, 2**17


class Room(NamedTuple):
    """The most that one step holds."""

    panels: int
    strips: int
    pairs: int
    entries: int


class Shape(NamedTuple):
    """For each size of tile: the room of a step, and how many steps and strips there are in all."""

    rooms: dict[int, Room]
    steps: dict[int, int]
    strips: dict[int, int]
    pool: int

    @property
    def numbers(self) -> int:
        return sum(tile**2 * count for tile, count in self.strips.items())

    def holds(self, other: "Shape") -> bool:
        counts = (self.steps, other.steps), (self.strips, other.strips)
        return self.pool >= other.pool and all(a[t] >= b[t] for a, b in counts for t in self.rooms)

    def enlarged(self) -> "Shape":
        steps = {t: max(int(1.25 * SPARE * count), LEAST_STEPS) for t, count in self.steps.items()}
        strips = {t: int(max(SPARE * count, LEAST / t**2)) for t, count in self.strips.items()}
        pool = max(int(SPARE**2 * self.pool) // CHUNK * CHUNK, LEAST)
        return Shape(self.rooms, steps, strips, pool)


class Schedule(NamedTuple):
    """Each panel's `step` among those for its size of tile, its `first` places in that step's
    room, and the `address` of its Schur complement in the pool."""

    step: np.ndarray
    first: np.ndarray
    address: np.ndarray
    shape: Shape

    @classmethod
    def of(cls, panels: Panels, needs: np.ndarray, rooms: dict[int, Room]) -> Self:
        step = np.empty(len(needs), np.int64)
        first = np.empty_like(needs)
        steps = {}
        strips = {}
        for tile, room in rooms.items():
            chosen = panels.tile == tile
            step[chosen], first[chosen] = _packed(_children(panels, chosen), needs[chosen], room)
            steps[tile] = int(step[chosen].max()) + 1
            strips[tile] = int(panels.strips[chosen].sum())
        address, pool = _addresses(panels, step)
        return cls(step, first, address, Shape(rooms, steps, strips, pool))


_recent: collections.deque[Shape] = collections.deque(maxlen=8)


def schedule(panels: Panels, entries: np.ndarray, shared: bool) -> Schedule:
    """For panels with so many `entries` of the matrix."""
    needs = np.column_stack([panels.strips[:, None] ** np.arange(3), entries])
    tiles = {tile: panels.tile == tile for tile in np.unique(panels.tile).tolist()}
    rooms = {t: _room(t, _children(panels, at), needs[at], shared) for t, at in tiles.items()}
    own = Schedule.of(panels, needs, rooms)
    if not shared:
        return own
    roomy = own.shape.enlarged()

    def may_hold(shape: Shape) -> bool:
        if shape.rooms.keys() != tiles.keys() or not 0.5 < shape.numbers / roomy.numbers < 2:
            return False
        return all((needs[at] <= shape.rooms[tile]).all() for tile, at in tiles.items())

    for shape in filter(may_hold, list(_recent)):
        found = own if shape.rooms == rooms else Schedule.of(panels, needs, shape.rooms)
        if shape.holds(found.shape):
            return found._replace(shape=shape)
    _recent.appendleft(roomy)
    return own._replace(shape=roomy)


def _children(panels: Panels, chosen: np.ndarray) -> list[list[int]]:
    """Among the chosen panels, with -1 for any other."""
    number = np.append(np.where(chosen, np.cumsum(chosen) - 1, -1), -1)
    return number[panels.children[chosen]].tolist()


def _room(tile: int, children: list[list[int]], needs: np.ndarray, shared: bool) -> Room:
    height = [0] * (len(children) + 1)
    for k, (a, b) in enumerate(children):
        height[k] = max(height[a], height[b]) + 1
    total = needs.sum(0)
    largest = needs.max(0).clip(1)
    # With few steps beside the tree's height, the first and the last would be half empty. An
    # accelerator minds that less than it does another step.
    fewest = max(height)
    count = np.clip(total[2] / largest[2], fewest, 6 * fewest) if on_cpu() else fewest / 2
    # Most entries lie in the leaves.
    room = np.maximum(total / count * [1, 1, 1, 2], largest)
    if shared:
        least = np.multiply(LEAST_ROOM, (TILES[0] / tile) ** 2)
        room = np.max([room, largest * [1, 1.2, 1.5, 1.5], least], 0)
    found = Room(*map(math.ceil, room))
    return found._replace(pairs=found.pairs + -found.pairs % (CHUNK // tile**2))


def _packed(children: list[list[int]], needs: np.ndarray, room: Room) -> tuple[list, list]:
    """Each panel takes the first step after its children that has room for it."""
    used: dict[int, tuple[int, int, int, int]] = collections.defaultdict(lambda: (0, 0, 0, 0))
    steps = [-1] * (len(children) + 1)
    first = []
    leaf = 0
    for k, (_, strips, pairs, entries) in enumerate(needs.tolist()):
        a, b = children[k]
        is_leaf = a == b
        step = leaf if is_leaf else max(steps[a], steps[b]) + 1
        while True:
            was = used[step]
            now = was[0] + 1, was[1] + strips, was[2] + pairs, was[3] + entries
            if now[0] <= room[0] and now[1] <= room[1] and now[2] <= room[2] and now[3] <= room[3]:
                break
            step += 1
        steps[k], used[step] = step, now
        leaf = step if is_leaf else leaf
        first.append(was)
    return steps[:-1], first


def _addresses(panels: Panels, step: np.ndarray) -> tuple[np.ndarray, int]:
    """Where each Schur complement begins in the pool, and the pool's size. It begins with zeros."""
    sizes = ((panels.tile * panels.strips) ** 2).tolist()
    address = [0] * len(sizes)
    pool = _Pool(TILES[0] ** 2)
    time = panels.tile * len(step) + step
    order = np.argsort(time, kind="stable")
    for together in np.split(order, np.flatnonzero(np.diff(time[order])) + 1):
        for k in together.tolist():
            address[k] = pool.take(sizes[k])
        for child in panels.children[together].ravel().tolist():
            if child >= 0 and sizes[child]:
                pool.release(address[child], sizes[child])
    return np.array(address), max(np.add(address, sizes).tolist())


class _Pool:
    """First fit. The `edges` are where the free stretches begin and end; the last has no end."""

    def __init__(self, first: int) -> None:
        self.edges = [first]
        # Until the next release, nothing of a size fits below where the last one went.
        self.last: dict[int, int] = {}

    def take(self, size: int) -> int:
        edges = self.edges
        k = bisect.bisect_left(edges, self.last.get(size, 0)) // 2 * 2
        while k + 1 < len(edges) and edges[k + 1] - edges[k] < size:
            k += 2
        start = self.last[size] = edges[k]
        edges[k] += size
        if k + 1 < len(edges) and edges[k] == edges[k + 1]:
            del edges[k : k + 2]
        return start

    def release(self, start: int, size: int) -> None:
        """An edge that meets another cancels it."""
        self.last.clear()
        for edge in start, start + size:
            k = bisect.bisect_left(self.edges, edge)
            if self.edges[k : k + 1] == [edge]:
                del self.edges[k]
            else:
                self.edges.insert(k, edge)
