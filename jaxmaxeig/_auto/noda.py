"""Algorithm 2 in plain floats and without subtraction: the quick stage for most matrices.

In the frame of the iterate v, zI - A is its off-diagonal entries and the slack
z - (Av)_i / v_i >= 0. Solving (zI - A) w = v gives the ratios of w as z - v / w, so the next
slack comes without a product with A, and without its cancellation.
"""

from __future__ import annotations

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from .._forms.base import Balance, Form
from .._forms.tridiagonal import Chain
from .._iteration import Solution, if_any, iterate
from .._options import Options
from .._problem import Problem
from .._result import History
from .._tree import pytree
from .._wide import Wide, full_like, pad, where
from .certificate import Descent, certify

# From this step on, a member whose bracket closes from one side only is left to bisection.
PATIENCE = 8
LIMIT = 24

# A frame, the rates in it, its ratios, and their rounding error.
_Start = tuple[Wide, Form, Array, Array]


@pytree
class _State:
    v: Array
    slack: Array
    descent: Descent
    count: Array
    converged: Array
    done: Array

    @property
    def report(self) -> History:
        top = self.descent.top
        return History(top, top, top - self.descent.spread, top)


def noda(problem: Problem, solution: Solution, options: Options, warm: bool) -> Solution:
    """With `warm`, the first solve starts from `solution.vector`."""
    ones = jnp.ones_like(problem.own)
    frame, rates, ratios, slip = _starting_frame(problem)
    size = abs(problem.own)
    guess = problem.only(jnp.maximum(problem.relative(solution.vector / frame), problem.reach), 1)

    def step(state: _State) -> _State:
        # A second column weighs the diagonal as the eigenvalue does, to judge its rounding.
        b = jnp.where(state.count == 0, guess, 1) if warm else ones
        rhs = b[:, None] if problem.generator else jnp.stack([b, size * b], 1)
        x, _ = rates.scaled(state.v).solve(Balance.of_slack(problem.only(state.slack, 1)), rhs)
        gain = b / x[:, 0]
        least, most = problem.min(gain), problem.max(gain)
        v = problem.only(state.v * (x[:, 0] * least), 1)
        descent = state.descent.after(least, most)
        if not problem.generator:
            descent = replace(descent, diagonal=problem.min(x[:, 1] / x[:, 0]))
        sound = (least > 0) & (most < jnp.inf) & (problem.min(v) > problem.reach)
        converged = sound & descent.converged(problem, options)
        crawls = (state.count >= PATIENCE) & (16 * least < most) | (state.count >= LIMIT)
        done = converged | crawls | ~sound
        # The last iterate that was in range still gives the next stage a bound.
        v, descent = where(sound, (v, descent), (state.v, state.descent))
        return _State(v, gain - least, descent, state.count + 1, converged, done)

    descent = Descent.start(problem, ratios, slip)
    converged = descent.converged(problem, options)
    count = jnp.zeros_like(solution.steps)
    start = _State(ones, descent.top - ratios, descent, count, converged, converged)
    end, solution = iterate(step, start, solution, options)
    flow = None if problem.generator else rates.matvec(end.v) / end.v
    return certify(
        problem, solution, options, frame * Wide.of(end.v), flow, end.descent, end.converged
    )


def _starting_frame(problem: Problem) -> _Start:
    """All ones or, for a chain with drift, the symmetrising scale if its bound is better."""
    rates, sums = problem.rates, problem.row_sums
    plain: _Start = full_like(Wide.of(sums), 1), rates, sums, jnp.zeros_like(sums[0])
    if not isinstance(rates, Chain):
        return plain
    symmetric = rates.apply(lambda a, b: jnp.sqrt(a) * jnp.sqrt(b), rates.T)
    diagonal = problem.diagonal
    slip = problem.max(abs(diagonal) + symmetric.row_sums()) * problem.row_rounding
    better = problem.max(diagonal + symmetric.row_sums()) + 4 * slip < problem.max(sums)

    def symmetrise(plain: _Start) -> _Start:
        down, up = rates.down[1:], rates.up[:-1]
        rise = jnp.where((down > 0) & (up > 0), jnp.log(down) - jnp.log(up), 0) / 2
        frame = Wide.exp(jnp.cumsum(pad(rise, 1, 0), 0))
        scaled = rates.scaled(frame)
        return where(better, (frame, scaled, diagonal + scaled.row_sums(), 2 * slip), plain)

    return if_any(better, symmetrise, plain)
