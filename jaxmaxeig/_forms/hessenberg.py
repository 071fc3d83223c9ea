"""Hessenberg matrices, in O(n^2): states are eliminated from the last to the first."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._arithmetic import index, matmul, over, transpose
from .._tree import pytree
from .._wide import Number, concatenate, full_like, pad, where
from .base import Balance, Form, put, take
from .dense import BLOCK, Dense
from .pivoting import nonzero


@pytree
class UpperHessenberg(Dense):
    def pattern(self, i: Array, j: Array) -> Array:
        return (i != j) & (j >= i - 1)

    @property
    def T(self) -> Form:
        return LowerHessenberg(transpose(self.array))

    def solve(self, balance: Balance, rhs: Number) -> tuple[Number, Number]:
        """A block of rows at a time, so that most of the work is one matrix product."""
        n, f = balance.flows.shape[:2]
        columns = concatenate([balance.flows, rhs], 1)
        down = pad(self.array[np.arange(1, n), np.arange(n - 1)], 1, 0)
        width = min(n, BLOCK // 2)

        def eliminate(carry: Any, end: Array) -> tuple[Any, None]:
            passage, pivots = carry
            # The first block overlaps the second. Its states from `end` on are done already.
            start = jnp.maximum(end - width, 0)

            def cut(x: Any, axis: int = 0) -> Any:
                return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, width, axis), x)

            rows = cut(self.array)
            above = matmul(rows, passage)
            block = cut(rows, 1)
            i, j = start + index(width, block), start + index(width, block, 1)
            block = where((j > i) & (j < end), block) + where(j == end - 1, above[:, :1])
            own = cut(columns) + above[:, 1:]
            local = Balance(own[:, :f], cut(balance.diagonal), balance.known)
            new, found = _passage(block, cut(down), local, own[:, f:], end - start)
            passage = _through(passage, new[end - 1 - start])
            return paste(
                (passage, pivots),
                where(i < end, new, cut(passage)),
                where(i[:, 0] < end, found, cut(pivots)),
                start,
            ), None

        def paste(old: Any, passage: Number, pivots: Number, start: Array) -> Any:
            return jax.tree.map(
                lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), old, (passage, pivots)
            )

        empty = full_like(concatenate([down[:, None], columns], 1), 0), full_like(down, 0)
        (passage, pivots), _ = lax.scan(eliminate, empty, jnp.arange(n, 0, -width))
        return passage[:, 1 + f :], pivots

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


def _through(passage: Number, own: Number) -> Number:
    """Passages to a state, continued by that state's `own` passage to the one below it."""
    return where(index(passage.shape[1], passage, 1) > 0, passage) + passage[:, :1] * own[None]


def _passage(
    up: Number, down: Number, balance: Balance, rhs: Number, count: Array
) -> tuple[Number, Number]:
    """Eliminate the first `count` states of a block, whose diagonal holds the loops so far.

    The only way down from the states above k is through k. So each x_j above k is known in
    terms of x_k: its passage is the weight of x_k, and then a constant for every column.
    """
    n, f = balance.flows.shape[:2]
    columns = concatenate([down[:, None], balance.flows, rhs], 1)

    def eliminate(passage: Number, k: Array) -> tuple[Number, Number]:
        row, own = up[k], columns[k]
        above = matmul(row[None], passage)[0]
        own = own + where(index(own.shape[0], own) > 0, above)
        pivot = balance.pivot(own[1 : 1 + f], take(balance.diagonal, k), own[0], above[0] + row[k])
        own = where(k < count, over(own, where(k < count, pivot, full_like(pivot, 1))))
        return where(index(n, passage) == k, own[None], _through(passage, own)), pivot

    return lax.scan(eliminate, full_like(columns, 0), jnp.arange(n), reverse=True)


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
            pivot = balance.pivot(own[:f], take(balance.diagonal, k), down.sum(0), row[k])
            down, own = over(down, pivot), over(own, pivot)
            return (down, own), (down, own[f:], pivot)

        start = full_like(self.array[0], 0), full_like(columns[0], 0)
        _, (down, own, pivots) = lax.scan(eliminate, start, jnp.arange(n), reverse=True)

        def substitute(x: Number, k: Array) -> tuple[Number, None]:
            return put(x, k, own[k] + (down[k][:, None] * x).sum(0)), None

        return lax.scan(substitute, full_like(rhs, 0), jnp.arange(n))[0], pivots
