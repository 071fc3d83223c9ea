"""Forms that are only multiplied by: a sparse pattern, and a bare product."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._tree import pytree, static
from .._wide import Number, Wide, where
from .base import Form, take


@pytree
class Segments(Form):
    """Rows cut into segments of one width, padded with zeros: O(nonzeros), however long a row.

    Segment i < n is the start of row i, and segment n + k continues row `continued[k]`.
    """

    factorises: ClassVar[bool] = False

    values: Array
    columns: Array
    continued: Array
    longest: int = static()

    @property
    def n(self) -> int:
        return self.values.shape[1] - len(self.continued)

    @property
    def terms(self) -> int:
        return self.longest

    def _rows(self) -> Array:
        return jnp.concatenate([jnp.arange(self.n, dtype=self.continued.dtype), self.continued])

    def map(self, f: Callable[..., Number], rows: Any, columns: Any, *others: Self) -> Self:
        def gathered(x: Array) -> Array:
            return x.at[self.columns].get(mode="promise_in_bounds", wrap_negative_indices=False)

        at = take(rows, self._rows()[None]), jax.tree.map(gathered, columns)
        return replace(self, values=f(*at, self.values, *(form.values for form in others)))

    def row_sums(self) -> Array:
        sums = functools.reduce(operator.add, jnp.unstack(self.values))
        return sums[: self.n].at[self.continued].add(sums[self.n :])

    def dense(self) -> Array:
        zeros = jnp.zeros((self.n, self.n, *self.values.shape[2:]), self.values.dtype)
        return zeros.at[self._rows()[None], self.columns].add(self.values)


@pytree
class Product(Form):
    """R v = after * (f(before * v, params) + shift * before * v), which may have a diagonal."""

    factorises: ClassVar[bool] = False

    params: Any
    before: Array
    after: Array
    shift: Array
    f: Callable[[Array, Any], Array] = static()
    longest: int = static()

    @property
    def terms(self) -> int:
        return self.longest

    def matvec(self, v: Array) -> Array:
        v, product = self.before * v, self.f
        for _ in self.shift.shape:
            product = jax.vmap(product, -1, -1)
        return self.after * (product(v, self.params) + self.shift * v)

    def row_sums(self) -> Array:
        return self.matvec(jnp.ones_like(self.before))

    def within(self, mask: Array) -> Self:
        return replace(self, before=where(mask, self.before), after=where(mask, self.after))

    def scaled(self, v: Number) -> Self:
        v = v.in_unit(v.e.max(0)) if isinstance(v, Wide) else v
        return replace(self, before=self.before * v, after=self.after / v)

    def probes(self) -> tuple[Array, Array]:
        """For a few fixed random halves of the states: the half, and each row's sum over it."""
        halves = jax.random.bernoulli(jax.random.key(0), shape=(4, len(self.before)))
        halves = halves.reshape(*halves.shape, *[1] * self.shift.ndim)
        halves = jnp.concatenate([halves, ~halves])
        return halves, jax.lax.map(lambda half: self.matvec(half.astype(self.shift.dtype)), halves)

    def negativity(self) -> Array:
        halves, sums = self.probes()
        noise = 64 * jnp.finfo(sums.dtype).eps * abs(sums).max()
        return (jnp.where(halves, 0, jnp.minimum(sums + noise, 0)) + 0 * sums).sum(0)
