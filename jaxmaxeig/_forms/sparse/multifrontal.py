"""Multifrontal elimination without subtraction, a step of the plan at a time.

With the pivots first, a panel is [[D, U], [L, S]]. It gathers those from the matrix and from its
children, inverts D as a dense block whose rates U count as slack, and leaves S + L D^-1 U to its
parent. Tiles have the shape (tile, row, column, *batch).
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._jax import control, pytree
from ..._jax.devices import on_cpu
from ..._numerics import Number, Wide
from ..._numerics.arrays import add_at, cut, fetch, full_like, gathered, set_at
from ..._numerics.products import full_precision, wide_matmul
from ..._problem import Factors, PivotRule
from ..gauss_jordan import inverted
from .panels import TILES
from .plan import Plan, Steps, is_used
from .schedule import CHUNK
from .tiles import Tiles, reading, writing

# The pool is written in lines of this length, which divides every tile.
LINE = TILES[0] ** 2


@pytree
class Multifrontal(Factors):
    plan: Plan
    tiles: tuple[Tiles, ...]

    def _solve(self, b: Number) -> Number:
        return self._swept(_solving, b)

    def _solve_transposed(self, b: Number) -> Number:
        return self._swept(_solving_transposed, b)

    def _swept(self, sweeps: Any, b: Number) -> Number:
        def solved(b: Number) -> Number:
            return control.with_shortcut(partial(_sweeps, sweeps), self.plan, self.tiles, b)

        if not isinstance(b, Wide) or b.shape[1] == 1:
            return solved(b)
        # Each number of columns would be slow to compile.
        return _moved(jax.lax.map(lambda x: solved(x[:, None])[:, 0], _moved(b, 1, 0)), 0, 1)


@partial(jax.jit, static_argnums=(0, 1))
def _sweeps(step: Any, quick: bool, plan: Plan, tiles: tuple[Tiles, ...], x: Number) -> Number:
    for backward in False, True:
        for k in range(len(tiles))[:: -1 if backward else 1]:
            used = plan.length(k) if quick else None
            x = reading(partial(step, backward), x, plan.steps[k], tiles[k], used, backward)
    return x


def _solving(backward: bool, x: Number, at: Steps, tiles: Tiles) -> Number:
    if backward:
        return add_at(x, at.pivots[at.panel], _times(tiles.upper, fetch(x, at.boundary)))
    y = _times(tiles.inverse, fetch(x, at.pivots))
    return add_at(set_at(x, at.pivots, y), at.boundary, _times(tiles.lower, y[at.panel]))


def _solving_transposed(backward: bool, x: Number, at: Steps, tiles: Tiles) -> Number:
    inverse, upper, lower = _moved(tiles, 1, 2)
    if not backward:
        return add_at(x, at.boundary, _times(upper, fetch(x, at.pivots)[at.panel]))
    y = add_at(fetch(x, at.pivots), at.panel, _times(lower, fetch(x, at.boundary)))
    return set_at(x, at.pivots, _times(inverse, y))


def multifrontal(plan: Plan, values: Number, rule: PivotRule) -> Multifrontal:
    """The factors, for the entries `values` along one axis."""
    pivots, tiles = control.with_shortcut(_eliminated, plan, values, rule)
    return Multifrontal(pivots, plan, tiles)


@partial(jax.jit, static_argnums=0)
def _eliminated(quick: bool, plan: Plan, values: Number, rule: PivotRule) -> tuple[Number, Any]:
    """If `quick`, it skips the steps that are not used and, on a CPU, such pairs of strips."""
    batch = values.shape[1:]
    in_cache = quick and on_cpu()

    def eliminate(carry: Any, at: Steps) -> tuple[Any, Tiles]:
        pool, slack, pivots = carry
        wide, long = len(at.pivots), len(at.boundary)
        heads = jnp.arange(wide)
        strips = wide + jnp.arange(long)

        def inherited(pool: Number, rows: Array, columns: Array) -> Number:
            return _inherited(_reshaped(pool, -1, *batch), at.rows[rows], at.columns[columns])

        rows = jnp.concatenate([heads, at.panel, strips])
        tiles = inherited(pool, rows, jnp.concatenate([heads, strips, at.panel]))
        own = gathered(values, at.slots)
        tiles = _reshaped(add_at(_reshaped(tiles, -1, *batch), at.places, own), *tiles.shape)
        D = tiles[:wide]
        U = tiles[wide : wide + long]
        L = tiles[wide + long :]

        local = fetch(replace(rule, slack=slack), at.pivots)
        out = add_at(full_like(D[:, 0], 0), at.panel, U.sum(2))
        inverse, found = _inverted(D, local, out, is_used(at.pivots))
        upper = _times(inverse[at.panel], U)
        if rule.has_slack:
            slack = add_at(slack, at.boundary, _times(L, _times(inverse, local.slack)[at.panel]))

        area = D.shape[1] ** 2
        size = CHUNK // area if in_cache else len(at.pairs)

        def schur(chunk: Any, pool: Number) -> Number:
            pairs, destination = cut((at.pairs, at.destination), chunk * size, size)
            S = inherited(pool, *(wide + pairs.T)) + _paired(L, upper, pairs)
            lines = destination[:, None] // LINE + jnp.arange(area // LINE)
            return set_at(pool, lines.ravel(), _reshaped(S, -1, LINE, *batch))

        chunks = is_used(at.destination[::size]).sum()
        pool = control.fori_loop(0, chunks, schur, pool) if in_cache else schur(0, pool)
        return (pool, slack, set_at(pivots, at.pivots, found)), Tiles(inverse, upper, L)

    def zeros(*shape: int) -> Number:
        return jax.tree.map(lambda x: jnp.zeros((*shape, *batch), x.dtype), values)

    carry = zeros(plan.pool // LINE, LINE), rule.slack, full_like(zeros(rule.slack.shape[0]), 1)
    carry = control.varying(carry, values)
    factors = []
    for k, steps in enumerate(plan.steps):
        used = plan.length(k) if quick else None
        carry, tiles = writing(eliminate, carry, steps, plan.strips[k], values, used)
        factors.append(tiles)
    _, _, pivots = carry
    return pivots, tuple(factors)


def _inherited(pool: Number, rows: Array, columns: Array) -> Number:
    """The sum of what the two children have left for these tiles."""
    rows, columns = jax.lax.optimization_barrier((rows, columns))
    first, second = (jnp.maximum(rows[:, c, :, None] + columns[:, c, None], 0) for c in range(2))
    return gathered(pool, first) + gathered(pool, second)


def _inverted(D: Number, rule: PivotRule, out: Number, real: Array) -> tuple[Number, Number]:
    """The inverses of the diagonal tiles, and their pivots. They are solved as one batch."""
    diagonal = None if rule.diagonal is None else _moved(rule.diagonal, 0, 1)
    rule = replace(rule, slack=_moved(rule.slack, 0, 2), diagonal=diagonal)
    real = jnp.expand_dims(real.T, range(2, len(out.shape)))
    factors = inverted(_moved(D, 0, 2), rule.leaking(_moved(out, 0, 1)).masked(real))
    return _moved(factors.inverse, 2, 0), _moved(factors.pivots, 1, 0)


@jax.checkpoint
def _paired(L: Number, upper: Number, pairs: Array) -> Number:
    """Reverse mode would keep every pair, which is many times the size of the factors."""
    return _times(L[pairs[:, 0]], upper[pairs[:, 1]])


def _times(x: Number, y: Number) -> Number:
    """The products of two lists of tiles."""
    if not isinstance(x, Wide):
        return jnp.einsum("tij...,tjk...->tik...", x, y, precision=full_precision(x))
    if y.shape[2] < x.shape[2]:
        return (x[:, :, :, None] * y[:, None]).sum(2)
    return _moved(wide_matmul(_moved(x, 0, 2), _moved(y, 0, 2)), 2, 0)


def _moved(x: Number, source: int, destination: int) -> Number:
    return jax.tree.map(lambda a: jnp.moveaxis(a, source, destination), x)


def _reshaped(x: Number, *shape: int) -> Number:
    return jax.tree.map(lambda a: a.reshape(shape), x)
