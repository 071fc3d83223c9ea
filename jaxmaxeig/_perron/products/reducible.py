"""What products need beside their iteration if the graph is not strongly connected."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core import Solution
from ..._jax import control
from ..._numerics import Wide
from ..._numerics.arrays import where
from ..._problem import Problem

SWEEPS = 2000


class _Sweep(NamedTuple):
    old: Array
    new: Array
    sweeps: Array


def acyclic(problem: Problem, solution: Solution) -> Solution:
    """A graph with no cycle and a constant diagonal, where inverse iteration only stagnates.

    Peel off the states that lead nowhere. Nothing leads to the last to go.
    """

    def peel(alive: Array) -> Array:
        return problem.rates.matvec(alive.astype(problem.stored.dtype)) > 0

    def going(alive: _Sweep) -> Array:
        return (alive.new.any(0) & (alive.new != alive.old).any(0)).any() & (alive.sweeps < SWEEPS)

    def step(alive: _Sweep) -> _Sweep:
        last = jnp.where(alive.new.any(0), alive.new, alive.old)
        return _Sweep(last, peel(alive.new), alive.sweeps + 1)

    start = _Sweep(problem.states, peel(problem.states), jnp.array(0))
    last, alive, _ = control.while_loop(going, step, start)
    diagonal = problem.diagonal
    top = problem.max(diagonal)
    error = problem.rounding.row * problem.max(problem.summed + 0 * diagonal)
    vector = Wide.of(last.astype(top.dtype))
    found = dict(value=top, lower=top - error, upper=top + error, vector=vector)
    return solution.answer(~alive.any(0) & (problem.min(diagonal) == top), **found)


def fill_in(problem: Problem, v: Array, support: Array, value: Array, diagonal: Array) -> Array:
    """Recompute the entries outside the support from their own rows, upward from zero.

    States that do not lead to the support stay exactly zero, and tails become accurate.
    """

    def sweep(x: _Sweep) -> _Sweep:
        recomputed = problem.rates.matvec(x.new) / (value - diagonal)
        return _Sweep(x.new, jnp.where(support, x.new, recomputed), x.sweeps + 1)

    def going(x: _Sweep) -> Array:
        moves = abs(x.new - x.old) > problem.rounding.twelve_digits * x.new
        return moves.any(0) & (x.sweeps < SWEEPS)

    start = sweep(_Sweep(v, where(support, v), jnp.zeros_like(value, int)))
    _, x, count = control.while_each(going, sweep, start)
    # v bounds the eigenvector from above, and is the better guess if the sweeps are slow.
    return jnp.where((count < SWEEPS) | (jnp.maximum(x, v) < problem.rounding.eps), x, v)
