"""Hessenberg matrices, in O(n^2): states are eliminated from the last to the first."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._arithmetic import index, over, total, transpose
from .._tree import pytree
from .._wide import Number, concatenate, full_like, where
from .base import Balance, Form, put, take
from .dense import Dense
from .pivoting import nonzero


@pytree
class UpperHessenberg(Dense):
    def pattern(self, i: Array, j: Array) -> Array:
        return (i != j) & (j >= i - 1)

    @property
    def T(self) -> Form:
        return LowerHessenberg(transpose(self.array))

    def solve(self, balance: Balance, rhs: Number) -> tuple[Number, Number]:
        """The only way down from the states above k is through k.

        So each x_j above k is known in terms of x_k: `passage` holds the weight of x_k, and
        then the constant term for every column.
        """
        n, f = balance.flows.shape[:2]
        columns = concatenate([balance.flows, rhs], 1)

        def eliminate(passage: Number, k: Array) -> tuple[Number, Number]:
            row = self.array[k]
            j = index(n, row)
            down = where(k > 0, row[k - 1])
            above = total(passage * where(j > k, row)[None], 1)
            own = columns[k] + above[1:]
            pivot = balance.pivot(own[:f], take(balance.diagonal, k), down, above[0])
            own = over(concatenate([down[None], own]), pivot)[:, None]
            constants = where(index(passage.shape[0], passage) > 0, passage)
            return where(j[None] == k, own, constants + own * passage[:1]), pivot

        start = full_like(transpose(concatenate([self.array[:, :1], columns], 1)), 0)
        passage, pivots = lax.scan(eliminate, start, jnp.arange(n), reverse=True)
        return transpose(passage[1 + f :]), pivots

    def solve_pivoted(self, diagonal: Array, rhs: Array) -> Array:
        n = self.terms

        def row(k: Any) -> Array:
            j = jnp.arange(n)
            entries = jnp.where(j == k, diagonal[k], -self.array[k] * (j >= k - 1))
            return jnp.append(entries, rhs[k])

        def eliminate(held: Array, k: Array) -> tuple[Array, Array]:
            new = jnp.where(k + 1 < n, row(k + 1), 0)
            swap = abs(new[k]) > abs(held[k])
            top, other = jnp.where(swap, new, held), jnp.where(swap, held, new)
            top = top.at[k].set(nonzero(top[k], diagonal))
            return other - other[k] / top[k] * top, top

        _, rows = lax.scan(eliminate, row(0), jnp.arange(n))
        return solve_triangular(rows[:, :n], rows[:, n])


@pytree
class LowerHessenberg(Dense):
    def pattern(self, i: Array, j: Array) -> Array:
        return (i != j) & (j <= i + 1)

    @property
    def T(self) -> Form:
        return UpperHessenberg(transpose(self.array))

    def solve(self, balance: Balance, rhs: Number) -> tuple[Number, Number]:
        """Only row k - 1 leads to state k, so each elimination changes one row."""
        n, f = balance.flows.shape[:2]
        columns = concatenate([balance.flows, rhs], 1)

        def eliminate(above: Any, k: Array) -> tuple[Any, Any]:
            row = self.array[k]
            j = index(n, row)
            up = where(k + 1 < n, row[jnp.minimum(k + 1, n - 1)])
            row, own = where(j < k, row) + up * above[0], columns[k] + up * above[1]
            down = where(j < k, row)
            pivot = balance.pivot(own[:f], take(balance.diagonal, k), total(down), row[k])
            down, own = over(down, pivot), over(own, pivot)
            return (down, own), (down, own[f:], pivot)

        start = full_like(self.array[0], 0), full_like(columns[0], 0)
        _, (down, own, pivots) = lax.scan(eliminate, start, jnp.arange(n), reverse=True)

        def substitute(x: Number, k: Array) -> tuple[Number, None]:
            return put(x, k, own[k] + total(down[k][:, None] * x)), None

        return lax.scan(substitute, full_like(rhs, 0), jnp.arange(n))[0], pivots
