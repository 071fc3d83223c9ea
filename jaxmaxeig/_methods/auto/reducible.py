"""What products need beside their iteration if the graph is not strongly connected."""

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Wide
from ..._arithmetic.arrays import where
from ..._core import Solution
from ..._plumbing import control
from ..._problem import Problem

SWEEPS = 2000


def acyclic(problem: Problem, solution: Solution) -> Solution:
    """A graph with no cycle and a constant diagonal, where inverse iteration only crawls.

    Peel off the states that lead nowhere. Nothing leads to the last to go.
    """

    def peel(alive: Array) -> Array:
        return problem.rates.matvec(alive.astype(problem.stored.dtype)) > 0

    def going(carry: tuple[Array, Array, Array]) -> Array:
        last, alive, count = carry
        return (alive.any(0) & (alive != last).any(0)).any() & (count < SWEEPS)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return jnp.where(carry[1].any(0), carry[1], carry[0]), peel(carry[1]), carry[2] + 1

    start = problem.states, peel(problem.states), jnp.array(0)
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

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, x, count = carry
        return x, jnp.where(support, x, problem.rates.matvec(x) / (value - diagonal)), count + 1

    def going(carry: tuple[Array, Array, Array]) -> Array:
        old, new, count = carry
        return (abs(new - old) > problem.rounding.eps**0.75 * new).any(0) & (count < SWEEPS)

    start = sweep((v, where(support, v), jnp.zeros_like(value, int)))
    _, x, count = control.while_each(going, sweep, start)
    # v bounds the eigenvector from above, and is the better guess if the sweeps are slow.
    return jnp.where((count < SWEEPS) | (jnp.maximum(x, v) < problem.rounding.eps), x, v)
