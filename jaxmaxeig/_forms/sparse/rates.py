"""The entries of a sparse matrix, laid out for products."""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..._jax import pytree, static
from ..._numerics import Number
from ..._numerics.arrays import add_at, fetch, gathered, take, where
from ..._numerics.bits import is_nonzero
from ..._problem import Factors, PivotRule, Rates
from ..._problem.rates import Linear
from ..dense import SMALL
from .layout import Layout, PatternClasses
from .multifrontal import multifrontal
from .plan import Plan


@pytree
class SparseRates(Rates):
    """Rows cut into segments of one width, padded with zeros: O(nonzeros), however long a row.

    Segment i < n is the start of row i, and segment n + k continues row `continued[k]`. Without a
    `plan` it only multiplies. The `mirror` is the layout of the transpose, in which `slots` says
    where each slot's value lies here. The pattern's classes are `known` if it has several.
    """

    dense_limit: ClassVar[float] = SMALL
    reuses_factors = True

    values: Number
    columns: Array
    continued: Array
    longest: Array
    traced: bool = static()
    plan: Plan | None = None
    mirror: Layout | None = None
    known: PatternClasses | None = None

    @classmethod
    def of(cls, values: Array, layout: Layout, traced: bool) -> Self:
        longest = jnp.asarray(layout.longest, jnp.finfo(values.dtype).dtype)
        values = values.reshape(layout.columns.shape)
        return cls(values, layout.columns, layout.continued, longest, traced)

    @property
    def n(self) -> int:
        return self.values.shape[1] - len(self.continued)

    @property
    def terms(self) -> Any:
        return self.longest

    @property
    def factorises(self) -> bool:
        return self.plan is not None

    @property
    def fills(self) -> bool:
        return self.plan is not None and self.plan.fills

    @property
    def finds_classes(self) -> bool:
        return self.known is not None

    def classes(self) -> Array:
        """Where a value vanishes within a class, all states pass for one class."""
        assert self.known is not None
        labels, links = self.known
        inside = self.map(lambda i, j, r: (i == j) & is_nonzero(r), labels, labels)
        return where(inside.values.sum((0, 1), links.dtype) == links, labels)

    def _shared(self, indices: Any) -> Any:
        """A chunk gives every array the batch axis, but its members have one pattern."""
        first = (0,) * (self.columns.ndim - 2)
        if first and self.traced:
            raise TypeError(
                "a batch of traced sparse patterns cannot be sharded automatically or have a "
                "symbolic length; use shard_map, or call as_matrix outside jit"
            )
        return take(indices, (..., *first)) if first else indices

    def map(self, f: Callable[..., Number], rows: Any, columns: Any, *others: Self) -> Self:
        continued = self._shared(self.continued)
        segments = jnp.concatenate([jnp.arange(self.n, dtype=continued.dtype), continued])
        at = take(rows, segments[None]), gathered(columns, self._shared(self.columns))
        return replace(self, values=f(*at, self.values, *(other.values for other in others)))

    def row_sums(self) -> Number:
        lanes = (self.values[k] for k in range(len(self.columns)))
        return self._joined(functools.reduce(operator.add, lanes))

    def _joined(self, sums: Number) -> Number:
        return add_at(sums[: self.n], self._shared(self.continued), sums[self.n :])

    def transpose(self, ones: Array) -> Rates:
        """A product that gathers is several times as fast as one that scatters."""
        if self.mirror is None:
            return super().transpose(ones)
        values = fetch(jax.lax.collapse(self.values, 0, 2), self._shared(self.mirror.slots))
        return self.of(values, self.mirror, self.traced)

    def transposed_product(self, diagonal: Array) -> Linear:
        return functools.partial(self.transpose(jnp.ones_like(diagonal)).product, diagonal)

    def matvecs(self, x: Array) -> Array:
        """A row's columns are sorted, so a pass over two lanes reads mostly one part of x, which
        stays in the cache. A state's entries of x are fetched together."""
        columns = self._shared(self.columns)
        sums = jnp.zeros((), x.dtype)
        for k, lane in enumerate(columns):
            sums += self.values[k, ..., None] * gathered(x, lane)
            sums = jax.lax.optimization_barrier(sums) if k % 2 else sums
        return self._joined(sums)

    def for_products(self) -> Self:
        return replace(self, plan=None, mirror=None, known=None)

    def factor(self, rule: PivotRule) -> Factors:
        values = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), self.values)
        return multifrontal(self._shared(self.plan), values, rule)

    def solve_pivoted(self, diagonal: Array, b: Array) -> Array:
        """The order of elimination is fixed, so refinement stands in for pivoting."""
        factors = self.factor(PivotRule.of_diagonal(diagonal))
        x = factors.solve(b)
        change = factors.solve(b - diagonal * x + self.matvec(x))
        # Next to an eigenvalue the change is as large as x, and lies along it.
        return jnp.where(abs(change).max() < abs(x).max() / 2, x + change, x)

    def working_numbers(self, entries: int, n: int) -> float:
        """Members whose patterns may differ cannot share a chunk."""
        if self.traced:
            return math.inf
        factors = 0 if self.plan is None else self.plan.numbers
        return 2 * entries + 6 * factors + super().working_numbers(self.values.size, n)

    def members_in_cache(self, entries: int) -> int:
        return 1
