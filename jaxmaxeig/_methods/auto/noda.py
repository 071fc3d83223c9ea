"""Algorithm 2 in plain floats and without subtraction: the quick stage for most matrices.

After the H-transform by the iterate v, zI - A is its off-diagonal entries and the slack
z - (Av)_i / v_i >= 0. Solving (zI - A) w = v gives the ratios of w as z - v / w, so the next
slack comes without a product with A, and without its cancellation.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Wide
from ..._arithmetic.arrays import where
from ..._core import History, Options, Solution, iterate
from ..._plumbing import if_any, pytree
from ..._problem import Bounds, PivotRule, Problem, Rates
from ..certificate import Candidate, certify, is_trusted
from .inverse_iteration import inverse_iteration

# From this step on, a member whose bracket closes from one side only is left to bisection.
PATIENCE = 8
LIMIT = 24


@pytree
class _State:
    v: Array
    slack: Array
    bounds: Bounds
    cancellation: Array
    count: Array
    converged: Array
    done: Array

    @property
    def report(self) -> History:
        return History(self.bounds.upper, self.bounds.upper, self.bounds.lower, self.bounds.upper)


def noda(problem: Problem, solution: Solution, options: Options) -> Solution:
    rounding, (h, rates, ratios, error, guess) = problem.rounding, _start(problem)
    # The first solve is for the caller's v0 or, on a full matrix, the last of the power steps.
    if options.v0 is not None or problem.rates.full:
        guess = problem.only(
            jnp.maximum(problem.relative(solution.vector / h), rounding.safe_min), 1
        )

    def converged(bounds: Bounds) -> Array:
        sharp = bounds.width <= 4 * rounding.noise * bounds.drop
        return sharp | options.satisfied(bounds.lower, bounds.upper)

    def step(old: _State) -> _State:
        b = problem.ones if guess is None else jnp.where(old.count == 0, guess, 1)
        factors = rates.factor_scaled(old.v, PivotRule.of_slack(problem.only(old.slack, 1)))
        b, w, cancellation = inverse_iteration(problem, factors, b, old.bounds, converged)
        below = b / w
        least, most = problem.min(below), problem.max(below)
        new = problem.only(old.v * (w * least), 1), old.bounds.after(least, most), cancellation
        sound = (least > 0) & (most < jnp.inf) & (problem.min(new[0]) > rounding.safe_min)
        closed = sound & converged(new[1])
        crawls = (old.count >= PATIENCE) & (16 * least < most) | (old.count >= LIMIT)
        # The last iterate that was in range still gives the next stage a bound.
        v, bounds, cancellation = where(sound, new, (old.v, old.bounds, old.cancellation))
        done = closed | crawls | ~sound
        return _State(v, below - least, bounds, cancellation, old.count + 1, closed, done)

    first = Bounds.of(problem.min(ratios), problem.max(ratios), error)
    count, closed = jnp.zeros_like(solution.steps), converged(first)
    cancellation = problem.min(problem.cancellation)
    start = _State(problem.ones, first.upper - ratios, first, cancellation, count, closed, closed)
    end, solution = iterate(step, start, solution, options, "slack")
    flow = rates.matvec(end.v) / end.v
    # The first factorisation is that of the caller's own matrix, and may be all that it took.
    direct = rates.reuses_factors and (end.count == 1) & (error == 0)
    found = Candidate(h * Wide.of(end.v), flow, end.bounds, end.cancellation, end.converged, direct)
    return certify(problem, solution, options, found)


def _start(problem: Problem) -> tuple[Wide, Rates, Array, Array, Array | None]:
    """The first iterate h, the rates after that H-transform, Ah / h, its rounding, and a guess.

    h is all ones or, under drift, makes the matrix symmetric, if that gives a better bound. If
    that bound is small beside its rounding, the same vector serves as the guess instead.
    """
    rates, sums, diagonal = problem.rates, problem.row_sums, problem.diagonal
    rounding, flat = problem.rounding, (Wide.of(problem.ones), rates, sums, jnp.zeros_like(sums[0]))
    if (symmetrization := rates.symmetrization()) is None:
        return *flat, None
    flow, compute_h = symmetrization[0].row_sums(), symmetrization[1]
    error, upper = problem.max(abs(diagonal) + flow) * rounding.row, problem.max(diagonal + flow)
    better = upper + 4 * error < problem.max(sums)

    def symmetric(_: Any) -> Any:
        scaled, guess = rates.scaled(h := compute_h()), problem.only(problem.relative(h), 1)
        scale = jnp.maximum(abs(upper), problem.min(problem.cancellation))
        coarse = ~is_trusted(Bounds.of(upper, upper, 2 * error), scale, rounding)
        guessed = better & coarse & (problem.min(guess) > rounding.safe_min)
        start = where(better & ~guessed, (h, scaled, diagonal + scaled.row_sums(), 2 * error), flat)
        return *start, jnp.where(guessed, guess, 1)

    return if_any(better, symmetric, (*flat, problem.ones))
