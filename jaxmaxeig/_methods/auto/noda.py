"""Algorithm 2 in plain floats and without subtraction: the quick stage for most matrices.

After the H-transform by the iterate v, zI - A is its off-diagonal entries and the slack
z - (Av)_i / v_i >= 0. Solving (zI - A) w = v gives the ratios of w as z - v / w, so the next
slack comes without a product with A, and without its cancellation.
"""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Wide
from ..._arithmetic.arrays import where
from ..._core import History, Options, Solution, iterate
from ..._plumbing import if_any, pytree
from ..._problem import Problem
from ..certificate import Candidate, certify
from ..condition import hitting_time
from .inverse_iteration import inverse_iteration
from .law import law_from_factors
from .shifts import Shifts, are_sharp
from .start import Start, flat_or_symmetric, start_at

# From this step on, a member whose bracket closes from one side only is left to a later stage.
PATIENCE = 8
LIMIT = 24


@pytree
class _State:
    """`cancellation`, `mixing` and `heaviest` are those of `Candidate`."""

    v: Array
    shifts: Shifts
    cancellation: Array
    mixing: Array
    heaviest: Array
    left: Wide | None
    count: Array
    converged: Array
    done: Array

    @property
    def report(self) -> History:
        bounds = self.shifts.bounds
        return History(bounds.upper, bounds.upper, bounds.lower, bounds.upper)


def noda(problem: Problem, solution: Solution, options: Options) -> Solution:
    start = flat_or_symmetric(problem)
    # The guess is the caller's v0 or, on a full matrix, the last of the power steps.
    if options.v0 is not None or problem.rates.full:
        guess = jnp.maximum(problem.relative(solution.vector / start.h), problem.rounding.safe_min)
        start = start._replace(guess=problem.only(guess, 1))
    return _iterated(start, problem, solution, options)


def noda_from(h: Wide, problem: Problem, solution: Solution, options: Options) -> Solution:
    return _iterated(start_at(problem, h), problem, solution, options)


def _iterated(start: Start, problem: Problem, solution: Solution, options: Options) -> Solution:
    shifts = Shifts.of(problem, start.ratios, start.error)
    converged = shifts.converged(problem, options)
    unknown = jnp.full_like(start.error, jnp.inf)
    first = _State(
        v=problem.ones,
        shifts=shifts,
        cancellation=problem.class_min(problem.cancellation),
        mixing=jnp.where(shifts.are_covered(problem, False), 0, unknown),
        heaviest=0 * start.error,
        left=solution.left if start.rates.reuses_factors and start.rates.explicit else None,
        count=jnp.zeros_like(solution.steps),
        converged=converged,
        done=converged,
    )
    step = partial(_step, problem, options, start, solution.pending)
    end, solution = iterate(step, first, solution, options)
    checked = certify(problem, solution, options, _candidate(problem, start, end))
    if end.left is None:
        return checked
    return checked.update(solution.pending & checked.ok, left=end.left)


def _step(problem: Problem, options: Options, start: Start, pending: Array, old: _State) -> _State:
    stepped = old.shifts.unfinished(problem, options)
    live = problem.among(stepped)
    factors = start.rates.factor_scaled(old.v, live.with_slack(old.shifts.slack))
    b = problem.ones if start.guess is None else jnp.where(old.count == 0, start.guess, 1)
    widest = replace(old.shifts.bounds, width=live.max(old.shifts.width))
    b, w, means = inverse_iteration(live, factors, b, widest, partial(are_sharp, problem, options))

    below = b / w
    cancellation = problem.sharper(problem.class_min(means), old.cancellation)
    if stepped is not None:
        below = where(stepped, below, old.shifts.slack)
        cancellation = where(stepped, cancellation, old.cancellation)
    least, most = problem.class_min(below), problem.class_max(below)
    v = old.v * live.only(w * least, 1)
    shifts = old.shifts.after(problem, below, least, most)

    sound = live.all((least > 0) & (most < jnp.inf)) & (problem.min(v) > problem.rounding.safe_min)
    closed = sound & shifts.converged(problem, options)
    crawls = (old.count >= PATIENCE) & (16 * live.min(least) < live.max(most))
    if start.rates.large_and_sparse and start.errors is None and problem.classes is None:
        # drift.py takes over. But a scale cannot help a root that the diagonal rounds away.
        large = live.min(least) > problem.rounding.eps ** (1 / 3) * live.max(abs(problem.diagonal))
        crawls |= (old.count >= 1) & large & (2 * live.max(shifts.width) > widest.width)
    done = closed | crawls | ~sound | (old.count >= LIMIT)
    # The last iterate that was in range still gives the next stage a bound.
    v, bounds = where(sound, (v, shifts.bounds), (old.v, old.shifts.bounds))
    if start.errors is not None and stepped is None:
        bounds = replace(bounds, error=problem.max(factors.solve(start.errors * b) / w))

    # The last factors also give the time to mix and, if that is short, the left vector.
    def timed(unknown: Array) -> Array:
        time = hitting_time(live, factors, w, least, v)
        if stepped is None:
            return time
        return jnp.where(shifts.are_covered(problem, stepped), time, unknown)

    def with_law(unknown: Wide) -> Wide:
        law = law_from_factors(problem, factors, w, least[0], quick)
        u, good = law.over(problem, start.h * Wide.of(v))
        return where(quick & good, problem.only(u), unknown)

    closes = closed & ~old.done & pending
    mixing = if_any(closes, timed, jnp.full_like(old.mixing, jnp.inf))
    quick = closes & (mixing * live.max(most) < 1)
    return _State(
        v=v,
        shifts=replace(shifts, bounds=bounds),
        cancellation=cancellation,
        mixing=mixing,
        heaviest=live.max(means) if problem.exact_products else old.heaviest,
        left=None if old.left is None else if_any(quick, with_law, old.left),
        count=old.count + 1,
        converged=closed,
        done=done,
    )


def _candidate(problem: Problem, start: Start, end: _State) -> Candidate:
    last = end.shifts
    slack = problem.slack(last.offset + last.slack - last.bounds.width / 2, last.basic(problem))
    return Candidate(
        v=start.h * Wide.of(end.v),
        flow=start.rates.matvec(end.v) / end.v,
        bounds=last.bounds,
        cancellation=problem.least_of(end.cancellation, slack),
        converged=end.converged,
        # The first factorisation is that of the caller's own matrix, and may be all that it took.
        direct=start.rates.reuses_factors and (end.count == 1) & (start.error == 0),
        slack=slack,
        mixing=end.mixing,
        heaviest=end.heaviest,
    )
