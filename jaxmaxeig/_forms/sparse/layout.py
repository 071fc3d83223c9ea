"""Where a sparse matrix's entries lie in `SparseRates`."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from ..._jax import is_concrete
from ..._jax.host import grown


class Layout(NamedTuple):
    """The slot of each entry, each slot's column, the continued rows and the longest row.

    Duplicates share a slot. The slots of the diagonal follow all the others.
    """

    slots: Any
    columns: Any
    continued: Any
    longest: Any

    @classmethod
    def of(cls, rows: Any, columns: Any, n: int) -> Self:
        if not is_concrete((rows, columns)):
            # Nothing is known of a traced pattern, so every entry continues its row.
            count = len(rows)
            places = jnp.arange(n + count, dtype=rows.dtype)
            slots = jnp.where(rows == columns, count + n + rows, places[n:])
            return cls(slots, jnp.concatenate([places[:n], columns])[None], rows, np.int32(count))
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
        return cls(slots, slot_columns, continued, np.int32(lengths.max()))

    @property
    def n(self) -> int:
        return self.columns.shape[-1] - self.continued.shape[-1]

    def padded(self, extra: int) -> Self:
        """With so many more states. The numbers of entries and of continuations are rounded up."""
        n = self.n
        size = self.n + extra
        more, longer = (-len(x) % (size // 2) for x in (self.slots, self.continued))
        columns = grown(np.insert(self.columns, [n] * extra, 0, 1), longer)
        larger = self._replace(columns=columns, continued=grown(self.continued, longer))
        nowhere = columns.size + size + np.arange(more, dtype=self.slots.dtype)
        return larger._replace(slots=np.append(self.moved(self.slots, larger), nowhere))

    def moved(self, slots: np.ndarray, larger: Self) -> np.ndarray:
        """The same slots in the padded layout."""
        lanes, segments = self.columns.shape
        places = np.arange(segments, dtype=slots.dtype)
        places[self.n :] += larger.n - self.n
        firsts = np.arange(lanes + 1, dtype=slots.dtype) * larger.columns.shape[1]
        return np.add.outer(firsts, places).take(slots)


class PatternClasses(NamedTuple):
    """For each state, one of its class; and how many `links` there are within classes."""

    labels: Any
    links: Any

    def padded(self, extra: int) -> Self:
        more = len(self.labels) + np.arange(extra, dtype=self.labels.dtype)
        return self._replace(labels=np.append(self.labels, more))


# Each array's ndim.
RANKS = Layout(1, 2, 1, 0), PatternClasses(1, 0)
