"""What depends on a sparse pattern alone, and is found once: its layout, classes and plan."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._input.entries import closed_classes
from ..._plumbing import is_concrete
from ..._plumbing.tree import Indices
from .plan import Plan, plan


class Pattern(Indices):
    """The rows, the columns, and the number of states."""

    @classmethod
    def of(cls, rows: Any, columns: Any, n: int) -> "Pattern":
        pattern = cls(rows, columns, np.array([n]))
        return _remembered(pattern) if is_concrete(pattern.arrays) else pattern

    @functools.cached_property
    def layout(self) -> tuple[Any, Any, Any, int]:
        """The slot of each entry, each slot's column, the continued rows and the longest row.

        Duplicates share a slot. The slots of the diagonal follow all the others.
        """
        rows, columns, (n,) = self.arrays
        if not is_concrete(self.arrays):
            # Nothing is known of a traced pattern, so every entry continues its row.
            n, count = int(n), len(rows)
            places = jnp.arange(n + count, dtype=rows.dtype)
            slots = jnp.where(rows == columns, count + n + rows, places[n:])
            return slots, jnp.concatenate([places[:n], columns])[None], rows, count
        off = rows != columns
        keys, entry = np.unique(rows[off].astype(np.int64) * n + columns[off], return_inverse=True)
        row, column = np.divmod(keys, n)
        lengths = np.bincount(row, minlength=n)

        def continuations(width: int) -> np.ndarray:
            return np.maximum(lengths - 1, 0) // width

        # A continuation is added to its row by a scatter, which costs about as much as 3 slots.
        width = min(range(1, 17), key=lambda w: n * w + continuations(w).sum() * (w + 3))
        extra = continuations(width)
        piece, lane = np.divmod(np.arange(len(keys)) - (np.cumsum(lengths) - lengths)[row], width)
        segment = np.where(piece == 0, row, n + (np.cumsum(extra) - extra)[row] + piece - 1)
        continued = np.repeat(np.arange(n, dtype=np.int32), extra)
        # An empty slot points at its own row, whose entry is then in the cache.
        slot_columns = np.tile(np.append(np.arange(n, dtype=np.int32), continued), (width, 1))
        slot_columns[lane, segment] = column
        slots = rows.astype(np.int32 if slot_columns.size + n < 2**31 else np.int64)
        slots += slot_columns.size
        slots[off] = (lane * slot_columns.shape[1] + segment)[entry]
        return slots, slot_columns, continued, int(lengths.max())

    @functools.cached_property
    def recurrent(self) -> np.ndarray | None:
        """The states of its closed class, if there is just one, and that is not everything."""
        rows, columns, (n,) = self.arrays
        edges, states = np.ones((1, len(rows)), bool), np.ones((1, n), bool)
        (classes,) = closed_classes(edges, rows, columns, states)
        closed = classes >= 0
        return None if closed.all() or np.ptp(classes[closed]) else closed

    @functools.cached_property
    def plan(self) -> Plan | None:
        return self._plan(np.ones(self.arrays[2][0], bool)) if is_concrete(self.arrays) else None

    @functools.cached_property
    def recurrent_plan(self) -> Plan | None:
        return self._plan(self.recurrent)

    def _plan(self, closed: Any) -> Plan | None:
        """For these states, which no entry leaves."""
        (rows, columns, (n,)), (slots, lanes, *_) = self.arrays, self.layout
        entry, number = np.full(lanes.size + n, -1), np.cumsum(closed, dtype=np.int32) - 1
        entry[slots] = np.where(closed[rows], np.arange(len(slots)), -1)
        used = np.flatnonzero(entry[: lanes.size] >= 0)
        edges = number[rows[entry[used]]], number[columns[entry[used]]]
        return plan(*edges, used, np.flatnonzero(closed))


# A loop over SciPy matrices brings the same pattern again and again.
@functools.lru_cache(maxsize=1)
def _remembered(pattern: Pattern) -> Pattern:
    return pattern
