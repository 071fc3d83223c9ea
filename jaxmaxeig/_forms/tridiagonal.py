"""Tridiagonal matrices: one sweep down, one sweep up."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arithmetic import index, over
from .._tree import pytree, static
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
    """The paper's a_k (`down`, from k to k - 1) and b_k (`up`); a_0 = b_N = 0.

    `upward` says that there is no a_k at all, as in a single-birth chain.
    """

    down: Number
    up: Number
    upward: bool = static(default=False)

    @classmethod
    def trimmed(cls, down: Number, up: Number, upward: bool = False) -> Self:
        n = down.shape[0]
        down = full_like(down, 0) if upward else where(index(n, down) > 0, down)
        return cls(down, where(index(n, up) < n - 1, up), upward)

    @property
    def terms(self) -> int:
        return 2

    @property
    def T(self) -> Chain:
        return self.trimmed(_previous(self.up), _next(self.down))

    def map(self, f: Callable[..., Number], rows: Any, columns: Any, *others: Self) -> Self:
        down = f(rows, _previous(columns), self.down, *(form.down for form in others))
        up = f(rows, _next(columns), self.up, *(form.up for form in others))
        return self.trimmed(down, up, self.upward)

    def row_sums(self) -> Number:
        return self.down + self.up

    def band(self) -> Band:
        return Band(stack([self.down, full_like(self.up, 0), self.up], 1), 1)

    def dense(self) -> Array:
        return self.band().dense()

    def solve(self, balance: Balance, rhs: Number) -> tuple[Number, Number]:
        return base.by_platform(
            _sweep,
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
    up, own, pivots = (
        jax.vmap(lambda row: eliminate(zeros, row)[1])(rows)
        if chain.upward
        else _scan(eliminate, zeros, rows)
    )
    return _scan(substitute, zeros[2], (up, own), reverse=True), pivots


def _scan(step: Callable[..., Any], zeros: Any, rows: Any, reverse: bool = False) -> Any:
    def run(rows: Any) -> Any:
        start = jax.tree.map(jnp.zeros_like, zeros)
        # Unrolling pays only where a row is a few floats.
        unroll = (
            4 if isinstance(rows[0], Array) and rows[0].ndim == 1 and len(rows[0]) > 4096 else 1
        )
        return lax.scan(step, start, rows, reverse=reverse, unroll=unroll)[1]

    return run(rows)
