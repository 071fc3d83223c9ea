"""Multifrontal elimination without subtraction, a step of the plan at a time.

With the pivots first, a panel is [[D, U], [L, S]]. It gathers those from the matrix and from its
children, inverts D as a dense block whose rates U count as slack, and leaves S + L D^-1 U to its
parent. Tiles have the shape (tile, row, column, *batch).
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Number, Wide
from ..._arithmetic.arrays import add_at, fetch, full_like, gathered, set_at
from ..._arithmetic.products import wide_matmul
from ..._plumbing import control, pytree
from ..._problem import Factors, PivotRule
from ..gauss_jordan import gauss_jordan
from .plan import NONE, TILES, Plan, Steps

# The pool is written in lines of this length, which divides every tile.
LINE = TILES[0] ** 2


class _Tiles(NamedTuple):
    """D^-1 for each panel, and D^-1 U and L for each strip of its boundary."""

    inverse: Number
    upper: Number
    lower: Number


@pytree
class Multifrontal(Factors):
    steps: tuple[Steps, ...]
    tiles: tuple[_Tiles, ...]

    def _solve(self, b: Number) -> Number:
        def forward(x: Number, at: Steps, tiles: _Tiles) -> Number:
            y = _times(tiles.inverse, fetch(x, at.pivots))
            return add_at(set_at(x, at.pivots, y), at.boundary, _times(tiles.lower, y[at.panel]))

        def backward(x: Number, at: Steps, tiles: _Tiles) -> Number:
            return add_at(x, at.pivots[at.panel], _times(tiles.upper, fetch(x, at.boundary)))

        return self._sweep(backward, self._sweep(forward, b), reverse=True)

    def _solve_transposed(self, b: Number) -> Number:
        def forward(x: Number, at: Steps, tiles: _Tiles) -> Number:
            y = fetch(x, at.pivots)[at.panel]
            return add_at(x, at.boundary, _times(_moved(tiles.upper, 1, 2), y))

        def backward(x: Number, at: Steps, tiles: _Tiles) -> Number:
            inflow = _times(_moved(tiles.lower, 1, 2), fetch(x, at.boundary))
            y = add_at(fetch(x, at.pivots), at.panel, inflow)
            return set_at(x, at.pivots, _times(_moved(tiles.inverse, 1, 2), y))

        return self._sweep(backward, self._sweep(forward, b), reverse=True)

    def _sweep(self, step: Any, x: Number, reverse: bool = False) -> Number:
        for given in list(zip(self.steps, self.tiles, strict=True))[:: -1 if reverse else 1]:
            x, _ = control.scan(lambda x, given: (step(x, *given), None), x, given, reverse)
        return x


def multifrontal(plan: Plan, values: Number, rule: PivotRule) -> Multifrontal:
    """The factors, for the entries `values` along one axis."""
    batch = values.shape[1:]

    def eliminate(carry: Any, at: Steps) -> tuple[Any, _Tiles]:
        pool, slack, pivots = carry
        wide, long = len(at.pivots), len(at.boundary)
        heads, strips = jnp.arange(wide), wide + jnp.arange(long)

        def inherited(rows: Array, columns: Array) -> Number:
            places = jnp.maximum(at.rows[rows][..., None] + at.columns[columns][:, :, None], 0)
            flat = _reshaped(pool, -1, *batch)
            return gathered(flat, places[:, 0]) + gathered(flat, places[:, 1])

        tiles = inherited(
            jnp.concatenate([heads, at.panel, strips]), jnp.concatenate([heads, strips, at.panel])
        )
        own = gathered(values, at.slots)
        tiles = _reshaped(add_at(_reshaped(tiles, -1, *batch), at.places, own), *tiles.shape)
        D, U, L = tiles[:wide], tiles[wide : wide + long], tiles[wide + long :]

        local = fetch(replace(rule, slack=slack), at.pivots)
        out = add_at(full_like(D[:, 0], 0), at.panel, U.sum(2))
        inverse, found = _inverted(D, local, out, at.pivots < NONE)
        upper = _times(inverse[at.panel], U)
        if slack.shape[1]:
            slack = add_at(slack, at.boundary, _times(L, _times(inverse, local.slack)[at.panel]))

        S = inherited(*(wide + at.pairs.T)) + _paired(L, upper, at.pairs)
        lines = at.destination[:, None] // LINE + jnp.arange(D.shape[1] ** 2 // LINE)
        pool = set_at(pool, lines.ravel(), _reshaped(S, -1, LINE, *batch))
        return (pool, slack, set_at(pivots, at.pivots, found)), _Tiles(inverse, upper, L)

    def zeros(*shape: int) -> Number:
        return jax.tree.map(lambda x: jnp.zeros((*shape, *batch), x.dtype), values)

    carry = zeros(plan.pool // LINE, LINE), rule.slack, full_like(zeros(rule.slack.shape[0]), 1)
    carry, factors = control.varying(carry, values), []
    for steps in plan.steps:
        carry, tiles = control.scan(eliminate, carry, steps)
        factors.append(tiles)
    return Multifrontal(carry[2], plan.steps, tuple(factors))


def _inverted(D: Number, rule: PivotRule, out: Number, real: Array) -> tuple[Number, Number]:
    """The inverses of the diagonal tiles, and their pivots. They are solved as one batch."""
    diagonal = None if rule.diagonal is None else _moved(rule.diagonal, 0, 1)
    rule = replace(rule, slack=_moved(rule.slack, 0, 2), diagonal=diagonal)
    real = jnp.expand_dims(real.T, range(2, len(out.shape)))
    factors = gauss_jordan(_moved(D, 0, 2), rule.leaking(_moved(out, 0, 1)).only(real))
    return _moved(factors.inverse, 2, 0), _moved(factors.pivots, 1, 0)


@jax.checkpoint
def _paired(L: Number, upper: Number, pairs: Array) -> Number:
    """Reverse mode would keep every pair, which is many times the size of the factors."""
    return _times(L[pairs[:, 0]], upper[pairs[:, 1]])


def _times(x: Number, y: Number) -> Number:
    """The products of two lists of tiles."""
    if not isinstance(x, Wide):
        return jnp.einsum("tij...,tjk...->tik...", x, y, precision="highest")
    if y.shape[2] < x.shape[2]:
        return (x[:, :, :, None] * y[:, None]).sum(2)
    return _moved(wide_matmul(_moved(x, 0, 2), _moved(y, 0, 2)), 2, 0)


def _moved(x: Number, source: int, destination: int) -> Number:
    return jax.tree.map(lambda a: jnp.moveaxis(a, source, destination), x)


def _reshaped(x: Number, *shape: int) -> Number:
    return jax.tree.map(lambda a: a.reshape(shape), x)
