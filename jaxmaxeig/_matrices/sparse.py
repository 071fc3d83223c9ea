"""Sparse matrices of any pattern."""

from __future__ import annotations

import functools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._forms.dense import Dense
from .._forms.products import Segments
from .._problem import Problem
from .._tree import is_concrete
from .arrays import as_count, as_vector
from .base import Matrix

# Up to this size a dense solve is both faster and surer than an iterative one.
SMALL = 256


class Indices:
    """Index arrays that are part of a pytree's structure, so that only values are leaves."""

    def __init__(self, *arrays: Any) -> None:
        self.arrays = arrays

    @functools.cached_property
    def _key(self) -> Any:
        return tuple(x.tobytes() for x in self.arrays) if is_concrete(self.arrays) else id(self)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Indices) and self._key == other._key

    def __repr__(self) -> str:
        return f"<{len(self.arrays[0])} indices>"


class _Pattern(Indices):
    @functools.cached_property
    def layout(self) -> tuple[Any, Any, Any, int]:
        """The slot of each entry, each slot's column, the continued rows and the longest row.

        Duplicates share a slot. The slots of the diagonal follow all the others.
        """
        rows, columns, (n,) = self.arrays
        if not is_concrete(self.arrays):
            # Nothing is known of a traced pattern, so every entry continues its row.
            slots = jnp.where(rows == columns, len(rows) + n + rows, n + jnp.arange(len(rows)))
            return slots, jnp.concatenate([jnp.arange(n), columns])[None], rows, len(rows)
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
        slot_columns = np.tile(
            np.concatenate([np.arange(n, dtype=np.int32), continued]), (width, 1)
        )
        slot_columns[lane, segment] = column
        slots = (slot_columns.size + rows).astype(
            np.int32 if slot_columns.size + n < 2**31 else np.int64
        )
        slots[off] = (lane * slot_columns.shape[1] + segment)[entry]
        return slots, slot_columns, continued, int(lengths.max())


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

    def _problem(self, dtype: Any) -> Problem:
        values = self.values.astype(dtype)
        if self.n <= SMALL or jnp.iscomplexobj(values):
            array = jnp.zeros((self.n, self.n), dtype).at[self.rows, self.columns].add(values)
            return Problem(Dense(array), jnp.diagonal(array))
        *indices, longest = self._pattern.layout
        # The barrier keeps the compiler from folding, slowly, what depends on the pattern alone.
        slots, columns, continued = jax.lax.optimization_barrier(tuple(map(jnp.asarray, indices)))
        filled = jnp.zeros(columns.size + self.n, dtype).at[slots].add(values)
        rates = Segments(filled[: columns.size].reshape(columns.shape), columns, continued, longest)
        return Problem(rates, filled[columns.size :])

    def _scaled(self, h: Array) -> Self:
        return self._replace(values=self.values * (h[self.columns] / h[self.rows]))


def _as_indices(x: Any, name: str, n: int) -> Any:
    indices = np.asarray(x) if is_concrete(x) else x
    if indices.ndim != 1 or (indices.size and not jnp.issubdtype(indices.dtype, jnp.integer)):
        raise TypeError(
            f"{name} must be a vector of integers, got {indices.dtype} of shape {indices.shape}"
        )
    if is_concrete(x) and indices.size and not 0 <= indices.min() <= indices.max() < n:
        raise ValueError(f"{name} must lie in 0..{n - 1}, got {indices.min()}..{indices.max()}")
    return indices.astype(np.int32)


class Reordered(Matrix):
    """`core` with its states renumbered: state k of the core is the caller's state `order[k]`."""

    _ranks: ClassVar[dict[str, int]] = {"core": 0}
    _static = ("_indices",)

    def __init__(self, core: Matrix, order: np.ndarray) -> None:
        self.core, self._indices = core, Indices(order)

    @property
    def n(self) -> int:
        return self.core.n

    @property
    def order(self) -> np.ndarray:
        return self._indices.arrays[0]

    def _order(self) -> np.ndarray:
        return self.order

    def _problem(self, dtype: Any) -> Problem:
        return self.core._problem(dtype)

    def _scaled(self, h: Array) -> Self:
        return self._replace(core=self.core._scaled(h[self.order]))
