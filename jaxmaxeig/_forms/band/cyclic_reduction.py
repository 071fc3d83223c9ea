"""Block cyclic reduction: a band's factors in O(log n) stages, still without subtraction.

The band is cut into a chain of w x w blocks, which lie along the first batch axis. Each stage
eliminates every other block of those that are left. The first few halve the arrays. After them
the blocks stay in place, s apart, so that one loop body of fixed shape serves all other stages.
What `roll` wraps around meets a zero rate.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax import control, pytree
from ..._jax.devices import on_cpu
from ..._numerics import Number, Wide
from ..._numerics.arrays import concatenate, full_like, index, pad, roll, stack, transpose, where
from ..._numerics.products import matmul
from ..._problem import Factors, PivotRule
from ..gauss_jordan import inverted

# Each halving is compiled for itself. After so many, the loop touches about n blocks in all.
HALVINGS = 4
# Up to so many numbers, a kernel takes no longer than its launch.
SHORT = 2**15


class Chain(NamedTuple):
    """Each block's rates to the one before, to itself and to the next, and its diagonal."""

    down: Number
    within: Number
    up: Number
    rule: PivotRule


class Stage(NamedTuple):
    """For each block, as it was eliminated: its inverse, and that times the rates `into` it from
    its two neighbours (2w x w) and `out` to them (w x 2w)."""

    inverse: Number
    into: Number
    out: Number

    def transposed(self) -> "Stage":
        return Stage(*map(transpose, (self.inverse, self.out, self.into)))


@pytree
class Reduction(Factors):
    """The halvings, and then one `Stage` for all the blocks that they leave."""

    stages: tuple[Stage, ...]

    def _solve(self, b: Number) -> Number:
        w, _, count = self.stages[-1].inverse.shape[:3]
        n = b.shape[0]
        size = w * count << len(self.stages) - 1
        return _states(_solved(self.stages, _blocks(pad(b, 0, size - n), w)), n)

    def _solve_transposed(self, b: Number) -> Number:
        return replace(self, stages=tuple(x.transposed() for x in self.stages))._solve(b)


@jax.jit
def cyclic_reduction(band: Any, rule: PivotRule) -> Reduction:
    """`band` has the `rows`, `lower` and `upper` of `BandRates`."""
    n = rule.slack.shape[0]
    w = max(band.lower, band.upper, 1)
    halvings = _halvings(band.rows, n // w)
    spare = -n % (w << halvings)
    rows = pad(pad(band.rows, 0, spare), 2 * w - band.lower, 2 * w - band.upper, 1)
    rows = _blocks(rows, w)
    i = jnp.arange(w)[:, None]
    links = rows[i, jnp.arange(3 * w) + w - i] if w > 1 else rows[:, 1:-1]
    rule = rule.padded(0, spare)
    diagonal = None if rule.diagonal is None else _blocks(rule.diagonal[:, None], w)
    rule = replace(rule, slack=_blocks(rule.slack, w), diagonal=diagonal)
    chain = Chain(links[:, :w], links[:, w : 2 * w], links[:, 2 * w :], rule)
    pivots, stages = _factored(chain, halvings)
    return Reduction(_states(pivots, n)[:, 0], stages)


def _halvings(rows: Number, blocks: int) -> int:
    """They would not repay a CPU's time to trace them, nor the rare solves in wide numbers."""
    if on_cpu() or isinstance(rows, Wide):
        return 0
    return min(HALVINGS, (math.prod(rows.shape) // SHORT).bit_length(), (blocks // 4).bit_length())


def _factored(chain: Chain, halvings: int) -> tuple[Number, tuple[Stage, ...]]:
    if not halvings:
        return _factored_in_place(chain)
    leaving, staying = _alternate(chain)
    pivots, inverse, exits = _eliminated(leaving)
    later, stages = _factored(_bridged(staying, exits, roll(exits, -1, 2)), halvings - 1)
    into = matmul(concatenate([roll(staying.up, 1, 2), staying.down]), inverse)
    stage = Stage(inverse, into, exits[:, : into.shape[0]])
    return _interleaved(pivots, later), (stage, *stages)


def _factored_in_place(chain: Chain) -> tuple[Number, tuple[Stage]]:
    def eliminate(carry: tuple[Chain, Any], s: Array) -> tuple[Any, None]:
        chain, finished = carry
        leaves, stays = _phase(chain.up, s) == s, _phase(chain.up, s) == 0
        pivots, inverse, exits = _eliminated(chain)
        exits = where(leaves, exits)
        reduced = where(stays, _bridged(chain, roll(exits, s, 2), roll(exits, -s, 2)), chain)
        up, down = where(stays, (chain.up, chain.down))
        into = concatenate([roll(up, s, 2), roll(down, -s, 2)])
        new = pivots, Stage(inverse, into, exits[:, : into.shape[0]])
        return (reduced, where(leaves, new, finished)), None

    square = full_like(chain.up, 0)
    empty = square[:, :1], Stage(square, concatenate([square] * 2), concatenate([square] * 2, 1))
    (_, (pivots, stage)), _ = control.scan(eliminate, (chain, empty), _strides(square))
    return pivots, (stage._replace(into=matmul(stage.into, stage.inverse)),)


def _eliminated(blocks: Chain) -> tuple[Number, Number, Number]:
    """Their pivots and inverses, and the weights of their exits: down, up, and by the slack."""
    down, within, up, rule = blocks
    rule = replace(rule, diagonal=None if rule.diagonal is None else rule.diagonal[:, 0])
    factors = inverted(within, rule.leaking((down + up).sum(1)))
    exits = factors.solve(concatenate([down, up, rule.slack], 1))
    return factors.pivots[:, None], factors.inverse, exits


def _bridged(blocks: Chain, before: Number, after: Number) -> Chain:
    """The blocks once their neighbours, which have these exits, are gone."""
    w = blocks.up.shape[0]
    below, above = matmul(blocks.down, before), matmul(blocks.up, after)
    within = blocks.within + below[:, w : 2 * w] + above[:, :w]
    slack = blocks.rule.slack + below[:, 2 * w :] + above[:, 2 * w :]
    return Chain(below[:, :w], within, above[:, w : 2 * w], replace(blocks.rule, slack=slack))


def _solved(stages: tuple[Stage, ...], b: Number) -> Number:
    stage, *later = stages
    w = b.shape[0]
    if not later:
        return _solved_in_place(stage, b)
    leaving, staying = _alternate(b)
    passed = matmul(stage.into, leaving)
    x = _solved(tuple(later), staying + roll(passed[:w], -1, 2) + passed[w:])
    neighbours = concatenate([roll(x, 1, 2), x])
    return _interleaved(matmul(stage.inverse, leaving) + matmul(stage.out, neighbours), x)


def _solved_in_place(stage: Stage, b: Number) -> Number:
    w = b.shape[0]

    def forward(b: Number, s: Array) -> tuple[Number, None]:
        passed = where(_phase(b, s) == s, matmul(stage.into, b))
        return b + roll(passed[:w], -s, 2) + roll(passed[w:], s, 2), None

    def backward(x: Number, s: Array) -> tuple[Number, None]:
        neighbours = concatenate([roll(x, s, 2), roll(x, -s, 2)])
        return where(_phase(x, s) == s, y + matmul(stage.out, neighbours), x), None

    y = matmul(stage.inverse, control.scan(forward, b, _strides(b))[0])
    return control.scan(backward, full_like(y, 0), _strides(b), reverse=True)[0]


def _strides(blocks: Number) -> Array:
    return 2 ** jnp.arange(blocks.shape[2].bit_length())


def _phase(blocks: Number, s: Array) -> Array:
    """s for the blocks that the stage of this stride eliminates, and 0 for those that stay."""
    return (index(blocks.shape[2], blocks, 2) + 1) & (2 * s - 1)


def _alternate(blocks: Any) -> tuple[Any, Any]:
    def every_other(first: int) -> Any:
        return jax.tree.map(lambda a: lax.slice_in_dim(a, first, None, 2, 2), blocks)

    return every_other(0), every_other(1)


def _interleaved(first: Number, second: Number) -> Number:
    return jax.tree.map(lambda a: lax.collapse(a, 2, 4), stack([first, second], 3))


def _blocks(x: Number, w: int) -> Number:
    """(n, k, *batch) as (w, k, blocks, *batch)."""
    return jax.tree.map(lambda a: jnp.moveaxis(a.reshape(len(a) // w, w, *a.shape[1:]), 0, 2), x)


def _states(blocks: Number, n: int) -> Number:
    return jax.tree.map(lambda a: lax.collapse(jnp.moveaxis(a, 2, 0), 0, 2)[:n], blocks)
