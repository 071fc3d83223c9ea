"""Block cyclic reduction: a band's factors in O(log n) stages, still without subtraction.

The band is cut into a chain of w x w blocks, which lie along the first batch axis. Stage s
eliminates every other block of those that are s apart. Blocks stay in place, so that one loop
body of fixed shape serves all stages. What `roll` wraps around meets a zero rate.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._arithmetic import Number
from ..._arithmetic.arrays import concatenate, full_like, index, pad, roll, transpose, where
from ..._arithmetic.products import matmul
from ..._plumbing import control, pytree
from ..._problem import Factors, PivotRule
from ..gauss_jordan import gauss_jordan


@pytree
class Reduction(Factors):
    """For each block, as it was eliminated: its inverse, and that times the rates `into` it from
    its two neighbours (2w x w) and `out` to them (w x 2w)."""

    inverse: Number
    into: Number
    out: Number

    def _solve(self, b: Number) -> Number:
        n, (w, _, count) = b.shape[0], self.inverse.shape[:3]

        def forward(b: Number, s: Array) -> tuple[Number, None]:
            passed = where(_phase(b, s) == s, matmul(self.into, b))
            return b + roll(passed[:w], -s, 2) + roll(passed[w:], s, 2), None

        def backward(x: Number, s: Array) -> tuple[Number, None]:
            neighbours = concatenate([roll(x, s, 2), roll(x, -s, 2)])
            return where(_phase(x, s) == s, y + matmul(self.out, neighbours), x), None

        y = matmul(self.inverse, control.scan(forward, _blocks(b, w), _stages(count))[0])
        return _states(control.scan(backward, full_like(y, 0), _stages(count), reverse=True)[0], n)

    def _solve_transposed(self, b: Number) -> Number:
        inverse, into, out = map(transpose, (self.inverse, self.out, self.into))
        return Reduction(self.pivots, inverse, into, out)._solve(b)


@jax.jit
def cyclic_reduction(band: Any, rule: PivotRule) -> Reduction:
    """`band` has the `rows`, `lower` and `upper` of `BandRates`."""
    n, w = rule.slack.shape[0], max(band.lower, band.upper, 1)
    count = -(-n // w)
    rule = rule.padded(0, count * w - n)
    diagonal = None if rule.diagonal is None else _blocks(rule.diagonal[:, None], w)[:, 0]
    rule = replace(rule, slack=_blocks(rule.slack, w), diagonal=diagonal)
    rows = _blocks(pad(band.rows, 2 * w - band.lower, 2 * w - band.upper, 1), w)
    i = jnp.arange(w)[:, None]
    links = rows[i, jnp.arange(3 * w) + w - i]

    def eliminate(carry: Any, s: Array) -> tuple[Any, None]:
        (down, within, up, slack), finished = carry
        leaves, stays = _phase(down, s) == s, _phase(down, s) == 0
        factors = gauss_jordan(within, replace(rule, slack=slack).leaking((down + up).sum(1)))
        x = where(leaves, factors.solve(concatenate([down, up, slack], 1)))
        below, above = matmul(down, roll(x, s, 2)), matmul(up, roll(x, -s, 2))
        within = within + below[:, w : 2 * w] + above[:, :w]
        slack = slack + below[:, 2 * w :] + above[:, 2 * w :]
        reduced = where(stays, (below[:, :w], within, above[:, w : 2 * w], slack), carry[0])
        into = concatenate([roll(where(stays, up), s, 2), roll(where(stays, down), -s, 2)])
        new = factors.pivots[:, None], factors.inverse, into, x[:, : 2 * w]
        return (reduced, where(leaves, new, finished)), None

    chain = links[:, :w], links[:, w : 2 * w], links[:, 2 * w :], rule.slack
    shapes = links[:, :1], links[:, :w], transpose(links[:, : 2 * w]), links[:, : 2 * w]
    empty = tuple(full_like(x, 0) for x in shapes)
    (_, (pivots, inverse, into, out)), _ = control.scan(eliminate, (chain, empty), _stages(count))
    return Reduction(_states(pivots, n)[:, 0], inverse, matmul(into, inverse), out)


def _stages(count: int) -> Array:
    return 2 ** jnp.arange(count.bit_length())


def _phase(blocks: Number, s: Array) -> Array:
    """s for the blocks that stage s eliminates, and 0 for those that stay."""
    return (index(blocks.shape[2], blocks, 2) + 1) % (2 * s)


def _blocks(x: Number, w: int) -> Number:
    """(n, k, *batch) as (w, k, blocks, *batch)."""
    count = -(-x.shape[0] // w)
    x = pad(x, 0, count * w - x.shape[0])
    return jax.tree.map(lambda a: jnp.moveaxis(a.reshape(count, w, *a.shape[1:]), 0, 2), x)


def _states(blocks: Number, n: int) -> Number:
    return jax.tree.map(lambda a: lax.collapse(jnp.moveaxis(a, 2, 0), 0, 2)[:n], blocks)
