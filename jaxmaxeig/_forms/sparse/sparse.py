"""Sparse matrices of any pattern."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arithmetic.arrays import add_at
from ..._input.checks import as_count, as_vector
from ..._input.entries import Entries, Part, summed
from ..._plumbing import is_concrete
from ..._plumbing.host import grown, is_eager, value_of
from ..._problem import Problem
from ..dense import SMALL, Dense
from ..matrix import Matrix
from .pattern import Pattern
from .plan import Plan
from .rates import SparseRates


class Sparse(Matrix):
    """The n x n matrix with `values[k]` at (`rows[k]`, `columns[k]`); duplicates add up.

    Only `values` is a leaf of the pytree, so `vmap` and `grad` apply to the values of a shared
    pattern. The first solve orders the pattern for elimination, on the host. `as_matrix` builds
    one from SciPy's or JAX's types.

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
        matrix = self._for_products()
        return matrix._replace(plan=self._pattern.plan) if isinstance(matrix, Packed) else matrix

    def _recurrent(self) -> tuple[Matrix, np.ndarray | None]:
        """Where values vanish, the classes are not the pattern's."""
        pattern, values = self._pattern, value_of(self.values)
        if values is None or not is_concrete(pattern.arrays) or pattern.recurrent is None:
            return self, None
        if not ((values > 0) & (values < np.inf) | (self.rows == self.columns)).all():
            return self, None
        return self._for_products()._replace(plan=pattern.recurrent_plan), pattern.recurrent

    def _for_products(self) -> Matrix:
        if self.n > SMALL and not jnp.iscomplexobj(self.values):
            traced = not is_concrete(self._pattern.arrays)
            return Packed(self.values, *self._pattern.layout)._replace(traced=traced)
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
        return self._for_products()._problem(dtype)

    def _scaled(self, h: Array) -> Self:
        return self._replace(values=self.values * (h[self.columns] / h[self.rows]))


class Packed(Matrix):
    """A `Sparse` with the layout of its pattern as leaves."""

    _ranks: ClassVar[dict[str, int]] = dict(
        values=1, slots=1, columns=2, continued=1, longest=0, plan=0
    )
    _static = ("traced",)
    plan: Plan | None = None
    traced: bool = False

    def __init__(self, values: Any, slots: Any, columns: Any, continued: Any, longest: Any) -> None:
        self.values, self.slots, self.columns = values, slots, columns
        self.continued, self.longest = continued, np.asarray(longest, np.int32)

    @property
    def n(self) -> int:
        return self.columns.shape[-1] - self.continued.shape[-1]

    def _member_ranks(self) -> Self:
        return super()._member_ranks()._replace(plan=self.plan and self.plan.ranks)

    def _padded(self, extra: int) -> Self:
        """The numbers of values and of continuations are rounded up as well."""
        n, size = self.n, self.n + extra
        more, longer = (-len(x) % (size // 2) for x in (self.slots, self.continued))
        columns = grown(np.insert(self.columns, [n] * extra, 0, 1), longer)

        def moved(slots: np.ndarray) -> np.ndarray:
            lane, segment = np.divmod(slots, self.columns.shape[1])
            return (lane * columns.shape[1] + segment + extra * (segment >= n)).astype(lane.dtype)

        if plan := self.plan:
            plan = replace(plan, steps=tuple(s._replace(slots=moved(s.slots)) for s in plan.steps))
        return self._replace(
            values=grown(self.values, more),
            slots=grown(moved(self.slots), more),
            columns=columns,
            continued=grown(self.continued, longer),
            plan=plan,
        )

    def _problem(self, dtype: Any) -> Problem:
        # The barrier keeps the compiler from folding, slowly, what depends on the pattern alone.
        indices = jax.tree.map(jnp.asarray, (self.slots, self.columns, self.continued, self.plan))
        slots, columns, continued, plan = jax.lax.optimization_barrier(indices)
        filled = add_at(jnp.zeros(columns.size + self.n, dtype), slots, self.values.astype(dtype))
        values, diagonal = jnp.split(filled, [columns.size])
        longest = jnp.asarray(self.longest, dtype)
        values = values.reshape(columns.shape)
        rates = SparseRates(values, columns, continued, longest, plan, self.traced)
        return Problem(rates, diagonal)


def _as_indices(x: Any, name: str, n: int) -> Any:
    indices = np.asarray(x) if is_concrete(x) else x
    if indices.ndim != 1 or (indices.size and not jnp.issubdtype(indices.dtype, jnp.integer)):
        raise TypeError(
            f"{name} must be a vector of integers, got {indices.dtype} of shape {indices.shape}"
        )
    if is_concrete(x) and indices.size and not 0 <= indices.min() <= indices.max() < n:
        raise ValueError(f"{name} must lie in 0..{n - 1}, got {indices.min()}..{indices.max()}")
    return indices.astype(np.int32)
