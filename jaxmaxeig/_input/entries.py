"""A concrete matrix in NumPy, for the checks that compile nothing."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .row_sums import RowSums


class Part(NamedTuple):
    """Off-diagonal values (..., k), with their rows and columns as slices or index vectors."""

    values: np.ndarray
    rows: Any
    columns: Any


@dataclass(frozen=True)
class Entries:
    """Every array has leading batch axes, which broadcast. A generator has `killing`, and then
    its `diagonal` is the one that it ignores."""

    diagonal: np.ndarray
    parts: list[Part]
    killing: np.ndarray | None = None

    @property
    def n(self) -> int:
        return self.diagonal.shape[-1]

    def members(self, pick: Callable[[np.ndarray, int], np.ndarray]) -> Self:
        """With pick(array, its ndim in one member) in the place of each array."""
        parts = [p._replace(values=pick(p.values, np.ndim(p.rows) or 1)) for p in self.parts]
        killing = None if self.killing is None else pick(self.killing, 1)
        return replace(self, diagonal=pick(self.diagonal, 1), parts=parts, killing=killing)

    def sums(self, axis: int, f: Callable[[Any], Any] = lambda x: x) -> np.ndarray:
        """Of f(entry) along each row (axis 1) or column (axis 0), the diagonal included."""
        total = f(self.diagonal).astype(float)
        for values, rows, columns in self.parts:
            total = total + summed(f(values), rows if axis else columns, self.n)
        return total

    def row_total(self, f: Callable[[Any, Any], Any], x: Any) -> np.ndarray:
        """As `RowTotal` says."""
        total = f(self.diagonal, x).astype(float)
        for values, rows, _ in self.parts:
            total = total + summed(f(values, x if x is None else x[..., rows]), rows, self.n)
        return total

    @np.errstate(all="ignore")
    def row_sums(self, dtype: Any) -> RowSums:
        if self.killing is None:
            return RowSums.of(self.row_total, self.diagonal.astype(dtype))
        zeros = np.zeros(self.killing.shape, dtype)
        return RowSums(-self.killing.astype(dtype), zeros, zeros, zeros)

    def is_chain(self) -> bool:
        """Whether a static check shows that every state leads to the next, in every member."""
        up = slice(-1), slice(1, None)
        diagonals = (part for part in self.parts if isinstance(part.rows, slice))
        return any((part.rows, part.columns) == up and part.values.all() for part in diagonals)

    def is_irreducible(self) -> bool:
        """Whether the edges that all members share lead from the first state to all, and back."""
        values, rows, columns = self.edges()
        shared = values.all(tuple(range(values.ndim - 1)))
        rows, columns = rows[shared], columns[shared]
        return _reaches_all(rows, columns, self.n) and _reaches_all(columns, rows, self.n)

    def edges(self) -> Part:
        """All the parts as one, with index vectors. A band's empty diagonals are left out."""
        states = np.arange(self.n)
        batch = np.broadcast_shapes(*(part.values.shape[:-1] for part in self.parts))
        filled = [part for part in self.parts if part.values.any()]
        parts = [
            (np.broadcast_to(values, (*batch, values.shape[-1])), states[rows], states[columns])
            for values, rows, columns in filled or [Part(np.zeros(0), slice(0), slice(0))]
        ]
        return Part(*(np.concatenate(field, -1) for field in zip(*parts, strict=True)))


class DenseEntries(Entries):
    """One part, whose values are the whole array."""

    @classmethod
    def of(cls, array: np.ndarray) -> Self:
        states = np.arange(array.shape[-1])
        return cls(array.diagonal(0, -2, -1), [Part(array, states[:, None], states[None])])

    def sums(self, axis: int, f: Callable[[Any], Any] = lambda x: x) -> np.ndarray:
        return f(self.parts[0].values).sum(axis - 2, float)

    def row_total(self, f: Callable[[Any, Any], Any], x: Any) -> np.ndarray:
        """A few rows at a time, so that f works within the cache."""
        array = self.parts[0].values
        step = max(2**16 * self.n // max(array.size, 1), 1) if array.ndim == 2 else self.n
        parts = (slice(k, k + step) for k in range(0, self.n, step))
        found = (f(array[..., rows, :], x if x is None else x[..., rows, None]) for rows in parts)
        return np.concatenate([np.einsum("...j->...", y, dtype=float) for y in found], -1)

    def is_chain(self) -> bool:
        return bool(self.parts[0].values.diagonal(1, -2, -1).all())

    def edges(self) -> Part:
        array = self.parts[0].values
        used = (array != 0).any(tuple(range(array.ndim - 2)))
        np.fill_diagonal(used, False)
        return Part(array[..., used], *np.nonzero(used))


def summed(values: np.ndarray, places: Any, n: int) -> np.ndarray:
    """The values (..., k), added up at their places among n."""
    batch = values.shape[:-1]
    if isinstance(places, slice):
        total = np.zeros((*batch, n))
        total[..., places] = values
        return total
    count = math.prod(batch)
    flat = n * np.arange(count)[:, None] + places
    return np.bincount(flat.ravel(), values.ravel(), count * n).reshape(*batch, n)


def _reaches_all(rows: np.ndarray, columns: np.ndarray, n: int) -> bool:
    """SciPy would take longer to import than this saves."""
    following: list[list[int]] = [[] for _ in range(n)]
    for i, j in zip(rows.tolist(), columns.tolist(), strict=True):
        following[i].append(j)
    reached = {0}
    waiting = [0]
    while waiting:
        new = set(following[waiting.pop()]) - reached
        reached |= new
        waiting += new
    return len(reached) == n


def closed_classes(linked: np.ndarray, rows: Any, columns: Any, kept: np.ndarray) -> np.ndarray:
    """For each member and state, a number for its communicating class if no edge leaves that.

    Any other state gets -1. `linked` (members, k) marks the edges, and `kept` (members, n) the
    states.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    member, k = np.nonzero(linked if kept.all() else linked & kept[:, rows] & kept[:, columns])
    i, j = (member * kept.shape[1] + ends[k] for ends in (rows, columns))
    graph = coo_array((np.ones(len(i)), (i, j)), (kept.size, kept.size))
    count, classes = connected_components(graph, connection="strong")
    closed = np.ones(count, bool)
    if count > 1:
        closed[classes[i][classes[i] != classes[j]]] = False
    return np.where(closed[classes] & kept.ravel(), classes, -1).reshape(kept.shape)
