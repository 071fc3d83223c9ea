"""Banded matrices, in O(n * width^2): a window slides down the band."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from .._arithmetic import index, over
from .._tree import pytree, static
from .._wide import Number, concatenate, full_like, leafwise, pad, where
from . import base
from .base import Balance, Form, take
from .cyclic import cyclic_reduction
from .pivoting import solve_bordered_band


@pytree
class Band(Form):
    """rows[i, k] is the entry (i, i - lower + k); zero on the diagonal and outside the matrix."""

    rows: Number
    lower: int = static()

    @property
    def terms(self) -> int:
        return self.rows.shape[1]

    @property
    def upper(self) -> int:
        return self.terms - self.lower - 1

    def _columns(self) -> Array:
        n = self.rows.shape[0]
        return jnp.clip(jnp.arange(n)[:, None] + jnp.arange(self.terms) - self.lower, 0, n - 1)

    def with_rows(self, rows: Number) -> Self:
        """This layout with other entries, of which those that it has no place for are dropped."""
        n = rows.shape[0]
        i = index(n, rows)
        j = i + index(self.terms, rows, 1) - self.lower
        return type(self)(where((j >= 0) & (j < n) & (j != i), rows), self.lower)

    @property
    def T(self) -> Band:
        mirror = Band(self.rows, self.upper)
        rows = self.rows[mirror._columns(), jnp.arange(self.terms)[::-1]]
        return mirror.with_rows(rows)

    def map(self, f: Callable[..., Number], rows: Any, columns: Any, *others: Self) -> Self:
        at = take(rows, (slice(None), None)), take(columns, self._columns())
        return self.with_rows(f(*at, self.rows, *(form.rows for form in others)))

    def row_sums(self) -> Number:
        return self.rows.sum(1)

    def dense(self) -> Array:
        n = self.rows.shape[0]
        zeros = jnp.zeros((n, n, *self.rows.shape[2:]), self.rows.dtype)
        return zeros.at[jnp.arange(n)[:, None], self._columns()].add(self.rows)

    def band(self) -> Band:
        return self

    def solve(self, balance: Balance, rhs: Number) -> tuple[Number, Number]:
        return base.by_platform(_sweep, cyclic_reduction, self, balance, rhs)

    def solve_pivoted(self, diagonal: Array, rhs: Array) -> Array:
        # The solver sets state 0 apart as the border, so put a spare state there.
        zeros, one = jnp.zeros(len(rhs) + 1, rhs.dtype), jnp.ones(1, rhs.dtype)
        diagonal, rhs = (
            jnp.concatenate([one * diagonal[0] + (diagonal[0] == 0), diagonal]),
            pad(rhs, 1, 0),
        )
        return solve_bordered_band(pad(self.rows, 1, 0), self.lower, zeros, zeros, diagonal, rhs)[
            1:
        ]


def _sweep(band: Band, balance: Balance, rhs: Number) -> tuple[Number, Number]:
    """The window holds the rows that lead to state k, from column k on, with their columns.

    Row k + lower enters as row k leaves, so the sweep starts and ends in spare states.
    """
    lower, upper, width = band.lower, band.upper, band.terms
    n, f = balance.flows.shape[:2]
    balance = balance.padded(lower, lower)
    rows = concatenate([pad(band.rows, lower, lower), balance.flows, pad(rhs, lower, lower)], 1)

    def eliminate(held: Number, new: Any) -> tuple[Number, Any]:
        window = concatenate([held, new[0][None]])
        top, rest = window[0], window[1:]
        out = top[1 : upper + 1].sum(0) if upper else full_like(top[0], 0)
        pivot = balance.pivot(top[width : width + f], new[1], out, top[0])
        top = over(top, pivot)
        rest = rest + rest[:, :1] * top[None]
        held = concatenate([pad(rest[:, 1:width], 0, 1, 1), rest[:, width:]], 1)
        return held, (top[1 : upper + 1], top[width + f :], pivot)

    entering = rows[lower:], take(balance.diagonal, slice(n + lower))
    up, own, pivots = take(lax.scan(eliminate, rows[:lower], entering)[1], slice(lower, None))
    if not upper or not rhs.shape[1]:
        return own, pivots

    def substitute(ahead: Number, row: Any) -> tuple[Number, Number]:
        x = row[1] + (row[0][:, None] * ahead).sum(0)
        return concatenate([x[None], ahead[:-1]]), x

    ahead = leafwise(lambda a: jnp.zeros((upper, *a.shape[1:]), a.dtype), own)
    return lax.scan(substitute, ahead, (up, own), reverse=True)[1], pivots
