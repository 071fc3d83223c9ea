"""Tridiagonal matrices: one sweep down, one sweep up."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arithmetic import index, one_kernel, over
from .._tree import pytree
from .._wide import Number, full_like, stack, where
from . import base
from .band import Band
from .base import Balance, Form
from .cyclic import cyclic_reduction


def _previous(x: Any) -> Any:
    return jax.tree.map(lambda a: jnp.concatenate([a[:1], a[:-1]]), x)


def _next(x: Any) -> Any:
    return jax.tree.map(lambda a: jnp.concatenate([a[1:], a[-1:]]), x)


@pytree
class Chain(Form):
    """The paper's a_k (`down`, from k to k - 1) and b_k (`up`); a_0 = b_N = 0."""

    down: Number
    up: Number

    @classmethod
    def trimmed(cls, down: Number, up: Number) -> Self:
        n = down.shape[0]
        return cls(where(index(n, down) > 0, down), where(index(n, up) < n - 1, up))

    @property
    def terms(self) -> int:
        return 2

    @property
    def T(self) -> Chain:
        return self.trimmed(_previous(self.up), _next(self.down))

    def map(self, f: Callable[..., Number], rows: Any, columns: Any, *others: Self) -> Self:
        down = f(rows, _previous(columns), self.down, *(form.down for form in others))
        up = f(rows, _next(columns), self.up, *(form.up for form in others))
        return self.trimmed(down, up)

    def row_sums(self) -> Number:
        return self.down + self.up

    def band(self) -> Band:
        return Band(stack([self.down, full_like(self.up, 0), self.up], 1), 1)

    def dense(self) -> Array:
        return self.band().dense()

    def solve(self, balance: Balance, rhs: Number) -> tuple[Number, Number]:
        return base.by_platform(
            lambda *a: one_kernel(_sweep, *a),
            lambda chain, *a: cyclic_reduction(chain.band(), *a),
            self,
            balance,
            rhs,
        )

    def solve_pivoted(self, diagonal: Array, rhs: Array) -> Array:
        return self.band().solve_pivoted(diagonal, rhs)


def _sweep(chain: Chain, balance: Balance, rhs: Number) -> tuple[Number, Number]:
    def eliminate(below: Any, row: Any) -> tuple[Any, Any]:
        a, b, flows, diagonal, own = row
        flows, own = flows + a * below[1], own + a * below[2]
        pivot = balance.pivot(flows, diagonal, b, a * below[0])
        up, flows, own = over(b, pivot), over(flows, pivot), over(own, pivot)
        return (up, flows, own), (up, own, pivot)

    def substitute(above: Number, row: Any) -> tuple[Number, Number]:
        x = row[1] + row[0] * above
        return x, x

    zeros = tuple(full_like(x[0], 0) for x in (chain.up, balance.flows, rhs))
    rows = chain.down, chain.up, balance.flows, balance.diagonal, rhs
    _, (up, own, pivots) = lax.scan(eliminate, zeros, rows)
    return lax.scan(substitute, zeros[2], (up, own), reverse=True)[1], pivots
