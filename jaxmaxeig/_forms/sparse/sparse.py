"""Sparse matrices of any pattern."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._input.checks import as_count, as_vector
from ..._input.entries import Entries, Part
from ..._jax import is_concrete
from ..._jax.host import grown, value_of
from ..._numerics.sums import placed
from ..._problem import Problem
from ..dense import SMALL, Dense
from ..matrix import Matrix
from .layout import RANKS, Layout, PatternClasses
from .pattern import Pattern
from .plan import Plan
from .rates import SparseRates


class Sparse(Matrix):
    """The n x n matrix with `values[k]` at (`rows[k]`, `columns[k]`); duplicates add up, unless
    they are booleans.

    Only `values` is a leaf of the pytree, so `vmap` and `grad` apply to the values of a shared
    pattern. The first solve orders the pattern for elimination, on the host. `as_matrix` builds
    one from SciPy's or JAX's types.

    Args:
        values: The m entries, of shape (..., m).
        rows: Integers of shape (m,).
        columns: Integers of shape (m,).
        n: The number of states, as a Python integer.

    See Also:
        `as_matrix`; `Generator`, which takes one as its rates.

    Examples:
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
        self._pattern = Pattern.of(rows, columns, n)
        self.values = self._as_values(values)

    def _as_values(self, values: Any) -> Any:
        """Repeated booleans count once, as in SciPy."""
        known = is_concrete((values, self.rows, self.columns))
        kind = getattr(values, "dtype", None) or (known and np.asarray(values).dtype)
        if known and kind == np.dtype(bool) and np.shape(values)[-1:] == self.rows.shape:
            given = np.asarray(values)
            *members, k = np.nonzero(given)
            _, first = np.unique(
                [*members, self.rows[k], self.columns[k]], axis=1, return_index=True
            )
            values = np.zeros_like(given)
            values[tuple(x[first] for x in (*members, k))] = True
        return as_vector(values, "values", len(self.rows))

    @property
    def n(self) -> int:
        return self._pattern.n

    @property
    def rows(self) -> Any:
        """The row of each value."""
        return self._pattern.rows

    @property
    def columns(self) -> Any:
        """The column of each value."""
        return self._pattern.columns

    def with_values(self, values: Any) -> Self:
        """The same pattern with other values, which may be traced or batched.

        Args:
            values: Of shape (..., m), in the order of `rows` and `columns`.

        Returns:
            A `Sparse`.
        """
        return self._replace(values=self._as_values(values))

    def _as_leaves(self) -> Matrix:
        if not self._is_large():
            return self._for_products()
        return Packed.planned(self.values, self._pattern, self._pattern.plan)

    def _is_large(self) -> bool:
        return self.n > SMALL and not jnp.iscomplexobj(self.values)

    def _has_one_closed_class(self) -> bool:
        """Where values vanish, the classes are not the pattern's."""
        pattern = self._pattern
        values = value_of(self.values)
        if values is None or not is_concrete(pattern.arrays) or not self._is_large():
            return False
        links = (values > 0) & (values < np.inf) | (self.rows == self.columns)
        return bool(links.all()) and (pattern.classes is None or pattern.recurrent is not None)

    def _recurrent(self) -> tuple[Matrix, np.ndarray | None]:
        pattern = self._pattern
        if not self._has_one_closed_class() or pattern.recurrent is None:
            return self, None
        return Packed.planned(self.values, pattern, pattern.recurrent_plan), pattern.recurrent

    def _for_products(self) -> Matrix:
        if self._is_large():
            return Packed(self.values, self._pattern)
        n = self.n
        array = placed(self.values, self._pattern.places, n * n, self._pattern.repeats)
        return Dense(array.reshape(*array.shape[:-1], n, n))

    def _entries(self) -> Entries | None:
        if not is_concrete(self._pattern.arrays):
            return None
        values = np.asarray(self.values)
        off = self.rows != self.columns
        diagonal = placed(values[..., ~off], self.rows[~off], self.n, self._pattern.repeats)
        return Entries(diagonal, [Part(values[..., off], self.rows[off], self.columns[off])])

    def _problem(self, dtype: Any) -> Problem:
        return self._for_products()._problem(dtype)

    def _scaled(self, h: Array) -> Self:
        return self._replace(values=self.values * (h[self.columns] / h[self.rows]))


class Packed(Matrix):
    """A `Sparse` with what is known of its pattern as leaves. See `SparseRates`."""

    _ranks: ClassVar[dict[str, int]] = dict(values=1, layout=0, plan=0, mirror=0, classes=0)
    _static = ("traced", "repeats")
    plan: Plan | None = None
    mirror: Layout | None = None
    classes: PatternClasses | None = None

    def __init__(self, values: Any, pattern: Pattern) -> None:
        self.values, self.layout = values, pattern.layout
        self.traced, self.repeats = not is_concrete(pattern.arrays), pattern.repeats

    @classmethod
    def planned(cls, values: Any, pattern: Pattern, plan: Plan | None) -> Self:
        matrix = cls(values, pattern)
        multiplies = not matrix.traced and (plan is None or plan.fills)
        mirror = pattern.mirror if multiplies else None
        classes = None if plan is None else pattern.classes
        return matrix._replace(plan=plan, mirror=mirror, classes=classes)

    @property
    def n(self) -> int:
        return self.layout.n

    def _member_ranks(self) -> Self:
        layout, classes = RANKS
        return self._replace(
            values=1,
            layout=layout,
            plan=None if self.plan is None else self.plan.ranks,
            mirror=None if self.mirror is None else layout,
            classes=None if self.classes is None else classes,
        )

    def _padded(self, extra: int) -> Self:
        layout = self.layout.padded(extra)
        mirror = None if self.mirror is None else self.mirror.padded(extra)
        if (plan := self.plan) is not None:
            steps = (s._replace(slots=self.layout.moved(s.slots, layout)) for s in plan.steps)
            plan = replace(plan, steps=tuple(steps))
        values = grown(self.values, len(layout.slots) - len(self.layout.slots))
        classes = None if self.classes is None else self.classes.padded(extra)
        return self._replace(
            values=values, layout=layout, plan=plan, mirror=mirror, classes=classes
        )

    def _problem(self, dtype: Any) -> Problem:
        # The barrier keeps the compiler from folding, slowly, what depends on the pattern alone.
        indices = jax.tree.map(jnp.asarray, (self.layout, self.plan, self.mirror, self.classes))
        layout, plan, mirror, classes = map(jax.lax.optimization_barrier, indices)
        size = layout.columns.size
        filled = placed(self.values.astype(dtype), layout.slots, size + self.n, self.repeats)
        values, diagonal = jnp.split(filled, [size])
        if mirror is not None:
            sources = jnp.full(mirror.columns.size, size, layout.slots.dtype)
            sources = sources.at[mirror.slots].set(layout.slots, mode="drop")
            mirror = mirror._replace(slots=sources.reshape(mirror.columns.shape))
        rates = SparseRates.of(values, layout, self.traced)
        return Problem(replace(rates, plan=plan, mirror=mirror, known=classes), diagonal)


def _as_indices(x: Any, name: str, n: int) -> Any:
    indices = np.asarray(x) if is_concrete(x) else x
    if indices.ndim != 1 or (indices.size and not jnp.issubdtype(indices.dtype, jnp.integer)):
        raise TypeError(
            f"{name} must be a vector of integers, got {indices.dtype} of shape {indices.shape}"
        )
    if is_concrete(x) and indices.size and not 0 <= indices.min() <= indices.max() < n:
        raise ValueError(f"{name} must lie in 0..{n - 1}, got {indices.min()}..{indices.max()}")
    return indices.astype(np.int32)
