"""A band with a full first row and column: solve the band, then state 0."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

from jax import Array

from .._arithmetic import index, matmul, over
from .._tree import pytree
from .._wide import Number, concatenate, full_like, where
from .base import Balance, Form, take
from .pivoting import solve_bordered_band


@pytree
class Border(Form):
    """`core` is a `Chain` or a `Band` in which state 0 stands alone; row[0] = column[0] = 0."""

    core: Any
    row: Number
    column: Number

    @classmethod
    def trimmed(cls, core: Form, row: Number, column: Number) -> Self:
        rest = index(row.shape[0], row) > 0
        return cls(core.within(rest), where(rest, row), where(rest, column))

    @property
    def terms(self) -> int:
        return self.row.shape[0] + self.core.terms

    @property
    def T(self) -> Border:
        return Border(self.core.T, self.column, self.row)

    def map(self, f: Callable[..., Number], rows: Any, columns: Any, *others: Self) -> Self:
        first = slice(1)
        return self.trimmed(
            self.core.map(f, rows, columns, *(form.core for form in others)),
            f(take(rows, first), columns, self.row, *(form.row for form in others)),
            f(rows, take(columns, first), self.column, *(form.column for form in others)),
        )

    def row_sums(self) -> Number:
        first = index(self.row.shape[0], self.row) == 0
        return where(first, self.row.sum(0)[None], self.core.row_sums() + self.column)

    def dense(self) -> Array:
        return self.core.dense().at[0].add(self.row).at[:, 0].add(self.column)

    def solve(self, balance: Balance, rhs: Number) -> tuple[Number, Number]:
        n, f = balance.flows.shape[:2]
        first = index(n, self.row) == 0
        inner = take(balance, slice(1, None)).padded(1, 0).leaking(self.column)
        x, pivots = self.core.solve(
            inner, concatenate([self.column[:, None], balance.flows, rhs], 1)
        )
        returned = matmul(self.row[None], x)[0]
        flows = balance.flows[0] + returned[1 : 1 + f]
        nothing = full_like(returned[0], 0)
        pivot = balance.pivot(flows, take(balance.diagonal, 0), nothing, returned[0])
        x0 = over(rhs[0] + returned[1 + f :], pivot)[None]
        x = where(first[:, None], x0, x[:, 1 + f :] + x[:, :1] * x0)
        return x, where(first, pivot[None], pivots)

    def solve_pivoted(self, diagonal: Array, rhs: Array) -> Array:
        band = self.core.band()
        return solve_bordered_band(band.rows, band.lower, self.row, self.column, diagonal, rhs)
