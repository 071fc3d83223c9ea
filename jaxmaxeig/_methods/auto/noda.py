"""Algorithm 2 in plain floats and without subtraction: the quick stage for most matrices.

After the H-transform by the iterate v, zI - A is its off-diagonal entries and the slack
z - (Av)_i / v_i >= 0. Solving (zI - A) w = v gives the ratios of w as z - v / w, so the next
slack comes without a product with A, and without its cancellation.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Wide
from ..._arithmetic.arrays import where
from ..._core import History, Options, Solution, iterate
from ..._plumbing import if_any, pytree
from ..._problem import Bounds, Factors, PivotRule, Problem, Rates
from ..certificate import Candidate, certify, is_close, is_trusted
from ..condition import hitting_time
from .inverse_iteration import inverse_iteration
from .law import by_restarts

# From this step on, a member whose bracket closes from one side only is left to a later stage.
PATIENCE = 8
LIMIT = 24


@pytree
class _Ratios:
    """Each class is shifted by its own greatest ratio, which lies `offset` below the upper bound.
    `slack` is measured from that, and `width` is its greatest in the class."""

    slack: Array
    offset: Array
    width: Array
    bounds: Bounds

    @classmethod
    def of(cls, problem: Problem, ratios: Array, error: Array) -> Self:
        least, most = problem.class_min(ratios), problem.class_max(ratios)
        bounds = Bounds.of(problem.max(least), problem.max(most), error)
        return cls(most - ratios, bounds.upper - most, most - least, bounds)

    def after(self, problem: Problem, below: Array, least: Array, most: Array) -> Self:
        """The new ratios lie `below` the shifts, by between `least` and `most` in each class."""
        fall = problem.min(self.offset + least)
        bounds = self.bounds.after(fall, problem.min(self.offset + most))
        return type(self)(below - least, self.offset + least - fall, most - least, bounds)

    def basic(self, problem: Problem) -> Array | None:
        return problem.contending(-self.offset - self.width, -self.offset, self.bounds)


@pytree
class _State:
    v: Array
    ratios: _Ratios
    cancellation: Array
    mixing: Array
    heaviest: Array
    left: Wide | None
    count: Array
    converged: Array
    done: Array

    @property
    def report(self) -> History:
        bounds = self.ratios.bounds
        return History(bounds.upper, bounds.upper, bounds.lower, bounds.upper)


class _Start(NamedTuple):
    """The first iterate h, the rates after that H-transform, Ah / h, and its rounding. The first
    solve is for the `guess`. If the `errors` of the rows are known, only their mean counts."""

    h: Wide
    rates: Rates
    ratios: Array
    error: Array
    guess: Array | None = None
    errors: Array | None = None


def noda(problem: Problem, solution: Solution, options: Options) -> Solution:
    start = _start(problem)
    # The guess is the caller's v0 or, on a full matrix, the last of the power steps.
    if options.v0 is not None or problem.rates.full:
        guess = jnp.maximum(problem.relative(solution.vector / start.h), problem.rounding.safe_min)
        start = start._replace(guess=problem.only(guess, 1))
    return _iterated(start, problem, solution, options)


def noda_from(h: Wide, problem: Problem, solution: Solution, options: Options) -> Solution:
    ratios, size = problem.ratios(h)
    errors = problem.only(2 * problem.rounding.row * size)
    start = _Start(h, problem.rates.scaled(h), ratios, problem.max(errors), errors=errors)
    return _iterated(start, problem, solution, options)


def _iterated(given: _Start, problem: Problem, solution: Solution, options: Options) -> Solution:
    rounding, (h, rates, ratios, error, guess, errors) = problem.rounding, given

    def enough(bounds: Bounds) -> Array:
        sharp = bounds.width <= 4 * rounding.noise * bounds.drop
        return sharp | is_close(problem, options, bounds)

    def unfinished(ratios: _Ratios) -> Array | None:
        """The classes that may hold the root and have not converged. Only they are stepped."""
        basic = ratios.basic(problem)
        return (
            None if basic is None else basic & ~enough(replace(ratios.bounds, width=ratios.width))
        )

    def converged(ratios: _Ratios) -> Array:
        states = unfinished(ratios)
        return enough(ratios.bounds) if states is None else ~states.any(0)

    def covers(states: Any, ratios: _Ratios) -> Array:
        """Whether the other basic classes are single states, which need no time to mix."""
        basic = ratios.basic(problem)
        return problem.size == 1 if basic is None else problem.all(states | problem.alone | ~basic)

    def step(old: _State) -> _State:
        live = problem.among(stepped := unfinished(old.ratios))
        factors = rates.factor_scaled(old.v, PivotRule.of_slack(live.only(old.ratios.slack, 1)))
        b = problem.ones if guess is None else jnp.where(old.count == 0, guess, 1)
        widest = replace(old.ratios.bounds, width=live.max(old.ratios.width))
        b, w, means = inverse_iteration(live, factors, b, widest, enough)
        below, cancellation = b / w, problem.sharper(problem.class_min(means), old.cancellation)
        if stepped is not None:
            kept = old.ratios.slack, old.cancellation
            below, cancellation = where(stepped, (below, cancellation), kept)
        least, most = problem.class_min(below), problem.class_max(below)
        v, ratios = old.v * live.only(w * least, 1), old.ratios.after(problem, below, least, most)

        sound = live.all((least > 0) & (most < jnp.inf)) & (problem.min(v) > rounding.safe_min)
        closed = sound & converged(ratios)
        crawls = (old.count >= PATIENCE) & (16 * live.min(least) < live.max(most))
        if rates.large_and_sparse and errors is None and problem.classes is None:
            # drift.py takes over. But a scale cannot help a root that the diagonal rounds away.
            large = live.min(least) > rounding.eps ** (1 / 3) * live.max(abs(problem.diagonal))
            crawls |= (old.count >= 1) & large & (2 * live.max(ratios.width) > widest.width)
        done = closed | crawls | ~sound | (old.count >= LIMIT)
        # The last iterate that was in range still gives the next stage a bound.
        v, bounds = where(sound, (v, ratios.bounds), (old.v, old.ratios.bounds))

        def timed(unknown: Array) -> Array:
            time = hitting_time(live, factors, w, least, v)
            return time if stepped is None else jnp.where(covers(stepped, ratios), time, unknown)

        closes = closed & ~old.done & solution.pending
        mixing = if_any(closes, timed, jnp.full_like(old.mixing, jnp.inf))
        if errors is not None and stepped is None:
            bounds = replace(bounds, error=problem.max(factors.solve(errors * b) / w))
        ratios = replace(ratios, bounds=bounds)

        def from_these_factors(unknown: Wide) -> Wide:
            u, good = _left(problem, factors, w, least[0], h * Wide.of(v), quick)
            return where(quick & good, problem.only(u), unknown)

        quick = closes & (mixing * live.max(most) < 1)
        left = old.left and if_any(quick, from_these_factors, old.left)
        heaviest = live.max(means) if problem.exact_products else old.heaviest
        return _State(v, ratios, cancellation, mixing, heaviest, left, old.count + 1, closed, done)

    first, count = _Ratios.of(problem, ratios, error), jnp.zeros_like(solution.steps)
    cancellation, closed = problem.class_min(problem.cancellation), converged(first)
    mixing = jnp.where(covers(False, first), 0, jnp.full_like(error, jnp.inf))
    left = solution.left if rates.reuses_factors and rates.explicit else None
    start = _State(
        problem.ones, first, cancellation, mixing, 0 * error, left, count, closed, closed
    )
    end, solution = iterate(step, start, solution, options, room=options.room)

    last = end.ratios
    slack = problem.slack(last.offset + last.slack - last.bounds.width / 2, last.basic(problem))
    found = Candidate(
        h * Wide.of(end.v),
        rates.matvec(end.v) / end.v,
        last.bounds,
        problem.least_of(end.cancellation, slack),
        end.converged,
        # The first factorisation is that of the caller's own matrix, and may be all that it took.
        direct=rates.reuses_factors and (end.count == 1) & (error == 0),
        slack=slack,
        mixing=end.mixing,
        heaviest=end.heaviest,
    )
    checked = certify(problem, solution, options, found)
    return checked if left is None else checked.update(solution.pending & checked.ok, left=end.left)


def _left(
    problem: Problem,
    factors: Factors,
    w: Array,
    killing: Array,
    v: Wide,
    wanted: Array,
) -> tuple[Wide, Array]:
    """The H-transform by w turns the matrix of the `factors` into a chain with this `killing`."""
    w = problem.only(w / problem.max(w), 1)
    fastest = jnp.maximum(problem.max(factors.pivots) + problem.max(abs(problem.diagonal)), 1)
    underflow = problem.rounding.tiny * (fastest * fastest / killing / problem.min(w))

    def lifetime(x: Array) -> Array:
        return w * factors.solve_transposed(x * killing / w)

    return by_restarts(problem, lifetime, underflow, wanted).over(problem, v)


def _start(problem: Problem) -> _Start:
    """h is all ones or, under drift, makes the matrix symmetric, if that gives a better bound. If
    that bound is small beside its rounding, the same vector serves as the guess instead.
    """
    rates, sums, diagonal = problem.rates, problem.row_sums, problem.diagonal
    rounding, flat = problem.rounding, (Wide.of(problem.ones), rates, sums, jnp.zeros_like(sums[0]))
    if (symmetrization := rates.symmetrization()) is None:
        return _Start(*flat)
    flow, compute_h = symmetrization
    error, upper = problem.max(abs(diagonal) + flow) * rounding.row, problem.max(diagonal + flow)
    better = upper + 4 * error < problem.max(sums)

    def symmetric(_: Any) -> Any:
        scaled, guess = rates.scaled(h := compute_h()), problem.only(problem.relative(h), 1)
        scale = jnp.maximum(abs(upper), problem.min(problem.cancellation))
        coarse = ~is_trusted(Bounds.of(upper, upper, 2 * error), scale, rounding)
        guessed = better & coarse & (problem.min(guess) > rounding.safe_min)
        start = where(better & ~guessed, (h, scaled, diagonal + scaled.row_sums(), 2 * error), flat)
        return *start, jnp.where(guessed, guess, 1)

    return _Start(*if_any(better, symmetric, (*flat, problem.ones)))
