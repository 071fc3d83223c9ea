"""Dense matrices: Gauss-Jordan elimination, which only ever adds, in blocks when large."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arithmetic import index, matmul, over, row_totals, transpose
from .._tree import pytree
from .._wide import Number, concatenate, constant, leafwise, pad, where
from .base import Balance, Form, negative_part, take

BLOCK = 64


@pytree
class Dense(Form):
    """The entries of `array` that `pattern` admits. The rest are ignored, to save a copy."""

    array: Number

    def pattern(self, i: Array, j: Array) -> Array:
        return i != j

    @property
    def entries(self) -> Number:
        n = self.array.shape[0]
        return where(self.pattern(index(n, self.array), index(n, self.array, 1)), self.array)

    @property
    def terms(self) -> int:
        return self.array.shape[0]

    @property
    def T(self) -> Form:
        return Dense(transpose(self.array))

    def map(self, f: Callable[..., Number], rows: Any, columns: Any, *others: Self) -> Self:
        entries = (form.entries for form in (self, *others))
        return type(self)(f(take(rows, (slice(None), None)), take(columns, None), *entries))

    def row_sums(self) -> Number:
        return row_totals(self.entries)

    def negativity(self) -> Array:
        # The whole array is quicker to check, and usually passes.
        whole = row_totals(negative_part(self.array))
        return lax.cond((whole == 0).all(), lambda: whole, super().negativity)

    def dense(self) -> Array:
        return self.entries

    def solve(self, balance: Balance, rhs: Number) -> tuple[Number, Number]:
        return (gauss_jordan if self.terms <= BLOCK else _blocked)(self.entries, balance, rhs)

    def solve_pivoted(self, diagonal: Array, rhs: Array) -> Array:
        return jnp.linalg.solve(jnp.diag(diagonal) - self.entries, rhs)


def identity(n: int, model: Number) -> Number:
    """The n x n identity, with the arithmetic and the batch of the matrix `model`."""
    eye = index(n, model) == index(n, model, 1)
    return constant(jnp.broadcast_to(eye, (n, n, *model.shape[2:])), model)


def gauss_jordan(rates: Number, balance: Balance, rhs: Number) -> tuple[Number, Number]:
    """Eliminate one state after another. The diagonal of `rates` holds the loops so far."""
    n, f = balance.flows.shape[:2]

    def eliminate(rows: Number, k: Array) -> tuple[Number, Number]:
        row = rows[k]
        ahead = where(index(row.shape[0], row) > k, row)
        pivot = balance.pivot(row[n : n + f], take(balance.diagonal, k), ahead[:n].sum(0), row[k])
        ahead = over(ahead, pivot)[None]
        return where(index(n, rows) == k, ahead, rows + rows[:, k, None] * ahead), pivot

    rows, pivots = lax.scan(eliminate, concatenate([rates, balance.flows, rhs], 1), jnp.arange(n))
    return rows[:, n + f :], pivots


def _blocked(rates: Number, balance: Balance, rhs: Number) -> tuple[Number, Number]:
    """The same elimination, a block of states at a time, so that the work is matrix products."""
    n, f = balance.flows.shape[:2]
    count = -(-n // BLOCK)
    width = -(-n // count)
    size = count * width
    balance = balance.padded(0, size - n)

    def eliminate(rows: Number, start: Array) -> tuple[Number, Number]:
        def cut(x: Any, axis: int) -> Any:
            return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, width, axis), x)

        block = cut(rows, 0)
        ahead = where(index(block.shape[1], block, 1) >= start + width, block)
        own = Balance(block[:, size : size + f], cut(balance.diagonal, 0), balance.known)
        own = own.leaking(ahead[:, :size].sum(1))
        inverse, pivots = gauss_jordan(cut(block, 1), own, identity(width, block))
        ahead = matmul(inverse, ahead)
        rows = rows + matmul(cut(rows, 1), ahead)
        rows = leafwise(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), rows, ahead)
        return rows, pivots

    square = pad(pad(rates, 0, size - n), 0, size - n, 1)
    rows = concatenate([square, balance.flows, pad(rhs, 0, size - n)], 1)
    rows, pivots = lax.scan(eliminate, rows, width * jnp.arange(count))
    return rows[:n, size + f :], leafwise(lambda a: a.reshape(size, *a.shape[2:])[:n], pivots)
