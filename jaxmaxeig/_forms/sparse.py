"""Sparse matrices of any pattern, which are only multiplied by."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import Number, is_concrete, pytree
from .._core.arrays import take
from .._core.checks import as_count, as_vector
from .._core.host import grown, is_eager
from .._core.tree import Indices
from .._problem import Problem, Rates
from .dense import SMALL, Dense
from .entries import Entries, Part, summed
from .matrix import Matrix


class Sparse(Matrix):
    """The n x n matrix with `values[k]` at (`rows[k]`, `columns[k]`); duplicates add up.

    Only `values` is a leaf of the pytree, so `vmap` and `grad` apply to the values of a shared
    pattern. It takes O(nonzeros) memory. `as_matrix` builds one from SciPy's or JAX's types.

    >>> Sparse([2.0, 3.0], rows=[0, 1], columns=[1, 0], n=2).to_dense().tolist()
    [[0.0, 2.0], [3.0, 0.0]]
    """

    _ranks: ClassVar[dict[str, int]] = {"values": 1}
    _static = ("_pattern",)

    def __init__(self, values: Any, rows: Any, columns: Any, n: int) -> None:
        n = as_count(n, "n", 1)
        rows, columns = _as_indices(rows, "rows", n), _as_indices(columns, "columns", n)
        if len(rows) != len(columns):
            raise ValueError(f"rows has length {len(rows)}, but columns has length {len(columns)}")
        self._pattern = _Pattern(rows, columns, np.array([n]))
        self.values = as_vector(values, "values", len(rows))

    @property
    def n(self) -> int:
        return int(self._pattern.arrays[2][0])

    @property
    def rows(self) -> Any:
        """The row of each value."""
        return self._pattern.arrays[0]

    @property
    def columns(self) -> Any:
        """The column of each value."""
        return self._pattern.arrays[1]

    def with_values(self, values: Any) -> Self:
        """The same pattern with other values, which may be traced or batched."""
        return self._replace(values=as_vector(values, "values", len(self.rows)))

    def _bare(self) -> Matrix:
        if self.n > SMALL and not jnp.iscomplexobj(self.values):
            return Packed(self.values, *self._pattern.layout)
        shape = *self.values.shape[:-1], self.n, self.n
        place: Any = ..., self.rows, self.columns
        if not is_eager((self.values, place[1:])):
            return Dense(jnp.zeros(shape, self.values.dtype).at[place].add(self.values))
        array = np.zeros(shape, self.values.dtype)
        np.add.at(array, place, np.asarray(self.values))
        return Dense(array)

    def _entries(self) -> Entries | None:
        if not is_concrete(self._pattern.arrays):
            return None
        values, off = np.asarray(self.values), self.rows != self.columns
        diagonal = summed(values[..., ~off], self.rows[~off], self.n).astype(values.dtype)
        return Entries(diagonal, [Part(values[..., off], self.rows[off], self.columns[off])])

    def _problem(self, dtype: Any) -> Problem:
        return self._bare()._problem(dtype)

    def _scaled(self, h: Array) -> Self:
        return self._replace(values=self.values * (h[self.columns] / h[self.rows]))


class Packed(Matrix):
    """A `Sparse` with the layout of its pattern as leaves."""

    _ranks: ClassVar[dict[str, int]] = dict(values=1, slots=1, columns=2, continued=1, longest=0)

    def __init__(self, values: Any, slots: Any, columns: Any, continued: Any, longest: Any) -> None:
        self.values, self.slots, self.columns = values, slots, columns
        self.continued, self.longest = continued, np.asarray(longest, np.int32)

    @property
    def n(self) -> int:
        return self.columns.shape[-1] - self.continued.shape[-1]

    def _padded(self, extra: int) -> Self:
        """The numbers of values and of continuations are rounded up as well."""
        n, size = self.n, self.n + extra
        more, longer = (-len(x) % (size // 2) for x in (self.slots, self.continued))
        columns = grown(np.insert(self.columns, [n] * extra, 0, 1), longer)
        lane, segment = np.divmod(self.slots, self.columns.shape[1])
        slots = (lane * columns.shape[1] + segment + extra * (segment >= n)).astype(lane.dtype)
        values, slots, continued = grown(self.values, more), grown(slots, more), self.continued
        return type(self)(values, slots, columns, grown(continued, longer), self.longest)

    def _problem(self, dtype: Any) -> Problem:
        # The barrier keeps the compiler from folding, slowly, what depends on the pattern alone.
        indices = self.slots, self.columns, self.continued
        slots, columns, continued = jax.lax.optimization_barrier(tuple(map(jnp.asarray, indices)))
        filled = jnp.zeros(columns.size + self.n, dtype).at[slots].add(self.values.astype(dtype))
        values, diagonal = jnp.split(filled, [columns.size])
        longest = jnp.asarray(self.longest, dtype)
        return Problem(
            SparseRates(values.reshape(columns.shape), columns, continued, longest), diagonal
        )


def _as_indices(x: Any, name: str, n: int) -> Any:
    indices = np.asarray(x) if is_concrete(x) else x
    if indices.ndim != 1 or (indices.size and not jnp.issubdtype(indices.dtype, jnp.integer)):
        raise TypeError(
            f"{name} must be a vector of integers, got {indices.dtype} of shape {indices.shape}"
        )
    if is_concrete(x) and indices.size and not 0 <= indices.min() <= indices.max() < n:
        raise ValueError(f"{name} must lie in 0..{n - 1}, got {indices.min()}..{indices.max()}")
    return indices.astype(np.int32)


@pytree
class SparseRates(Rates):
    """Rows cut into segments of one width, padded with zeros: O(nonzeros), however long a row.

    Segment i < n is the start of row i, and segment n + k continues row `continued[k]`.
    """

    factorises: ClassVar[bool] = False
    dense_limit: ClassVar[float] = SMALL

    values: Array
    columns: Array
    continued: Array
    longest: Array

    @property
    def n(self) -> int:
        return self.values.shape[1] - len(self.continued)

    @property
    def terms(self) -> Any:
        return self.longest

    def map(self, f: Callable[..., Number], rows: Any, columns: Any, *others: Self) -> Self:
        def gathered(x: Array) -> Array:
            return x.at[self.columns].get(mode="promise_in_bounds", wrap_negative_indices=False)

        segments = jnp.concatenate([jnp.arange(self.n, dtype=self.continued.dtype), self.continued])
        at = take(rows, segments[None]), jax.tree.map(gathered, columns)
        return replace(self, values=f(*at, self.values, *(other.values for other in others)))

    def row_sums(self) -> Array:
        sums = functools.reduce(jnp.add, jnp.unstack(self.values))
        return sums[: self.n].at[self.continued].add(sums[self.n :])


class _Pattern(Indices):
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
