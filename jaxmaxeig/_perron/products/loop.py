"""Auto by products alone: power steps while they are fast, then inexact Noda iteration.

The inner solves only propose vectors. Every bound is a Collatz-Wielandt ratio of the matrix.
"""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array

from ..._core import Options, Solution, Status, iterate
from ..._jax import if_any
from ..._numerics import Wide
from ..._numerics.arrays import largest_of, where
from ..._numerics.krylov import bicgstab
from ..._problem import Problem
from ..._problem.rounding import at_least
from .bounds import Bracketed, ProductBounds
from .reducible import acyclic, fill_in
from .unit import Scales, in_own_unit
from .verification import verified

POWER_STEPS = 60
# Noda steps in a row that may fail to narrow the bracket.
PATIENCE = 12


def matrix_free(problem: Problem, solution: Solution, options: Options) -> Solution:
    # A generator with constant row sums needs no product.
    lower, upper = problem.exact_bounds()
    found = dict(value=upper, lower=lower, upper=upper, vector=Wide.of(problem.ones))
    return in_own_unit(_verified, problem, solution.answer(lower == upper, **found), options)


def _verified(problem: Problem, solution: Solution, options: Options, scales: Scales) -> Solution:
    solve = partial(_by_products, problem, options=options, scales=scales)
    return verified(solve, problem, solution, options)


def _by_products(
    problem: Problem, solution: Solution, options: Options, scales: Scales
) -> Solution:
    bounds = ProductBounds(problem, options, scales, problem.diagonal)
    zero = jnp.zeros_like(solution.steps)
    state = bounds.first(solution.vector.rounded(), zero)
    lift = jnp.maximum(-problem.min(bounds.diagonal), 0)
    state, solution = iterate(partial(_power_step, bounds, lift), state, solution, options)
    state = replace(state, idle=zero, done=bounds.are_closed(state.report))
    solution = if_any(solution.pending & ~state.done, partial(acyclic, problem), solution)
    state, solution = iterate(partial(_noda_step, bounds), state, solution, options)
    return _answered(bounds, state, solution)


def _power_step(bounds: ProductBounds, lift: Array, old: Bracketed) -> Bracketed:
    """With A + lift, which is nonnegative."""
    problem = bounds.problem
    growth = old.flow + bounds.diagonal + lift
    # A state that leads nowhere must fade slowly enough to stay in range.
    new = bounds.at(old.v * jnp.maximum(growth, (old.report.upper + lift) / 64), old)

    # The spread of the ratios counts only the states that are not fading away.
    growth = new.flow + bounds.diagonal + lift
    most = problem.max(growth)
    keep = problem.states & (growth >= most / 16)
    spread = most + largest_of(-growth, keep)
    level = (spread <= bounds.resolution / 2 * bounds.scale(new.report)) & ~problem.all(keep)
    new = if_any(level, lambda s: where(level, bounds.cut_to(where(keep, s.v), s), s), new)

    idle = old.idle + jnp.where(spread > 0.75 * old.spread, POWER_STEPS // 3, 1)
    done = bounds.are_closed(new.report) | (idle >= POWER_STEPS)
    return replace(new, spread=spread, idle=idle, done=done)


def _noda_step(bounds: ProductBounds, old: Bracketed) -> Bracketed:
    problem, stiff = bounds.problem, bounds.stiff
    scale = bounds.scale(old.report)
    z = old.report.upper + bounds.resolution / 8 * scale
    w = _inverse_step(problem, old, z, bounds.diagonal, stiff)
    new = if_any(stiff.any(0), bounds.with_room, bounds.at(old.v * w, old))
    new = bounds.cut_to(problem.masked(old.v * jnp.maximum(w - problem.max(w) / 2, 0)), new)

    idle = jnp.where(new.width < old.width, 0, old.idle + 1)
    # Close to the resolution, rounding decides how much further the bracket closes.
    stuck = (new.width <= 16 * bounds.resolution * scale) & (new.width > old.width / 2)
    return replace(new, idle=idle, done=bounds.are_closed(new.report) | (idle >= PATIENCE) | stuck)


def _answered(bounds: ProductBounds, end: Bracketed, solution: Solution) -> Solution:
    problem, options = bounds.problem, bounds.options
    diagonal, size = bounds.diagonal, bounds.scales.size
    lower, upper = end.report.lower, end.report.upper
    weight = where(end.support, end.v * jnp.where(bounds.stiff, size / diagonal, 1)) ** 2
    mean = problem.sum(weight * (end.flow + diagonal)) / problem.sum(weight)
    value = jnp.clip(mean, lower, upper)

    scale = abs(value) + jnp.minimum(problem.max(problem.cancellation), size)
    allowed = at_least(problem.rounding.widest, 4 * problem.rounding.row)
    good = end.done & ((upper - lower <= allowed * scale) | options.satisfied(lower, upper))
    cut = solution.pending & good & ~problem.all(end.support)
    v = if_any(cut, lambda v: fill_in(problem, v, end.support | ~good, upper, diagonal), end.v)
    found = dict(value=value, lower=lower, upper=upper, vector=Wide.of(v))
    status = jnp.where(good, Status.OK, solution.failure(options))
    return solution.update(solution.pending, status=status, **found)


def _inverse_step(
    problem: Problem, state: Bracketed, z: Array, diagonal: Array, stiff: Array
) -> Array:
    """w proportional to (zI - A)^-1 v, over v, by an inexact solve.

    Adding a multiple of v to every column changes only the length of w, and moves the
    eigenvalue near zero out of the way. w is positive once each entry of the residual is below
    the right-hand side.
    """
    v = state.v
    pivot = problem.masked(z - diagonal, 1)
    slack = problem.masked(pivot - state.flow)
    count = problem.sum(jnp.ones_like(v))
    deflation = count / problem.sum(1 / pivot) / 2
    mean_slack = problem.sum(where(~stiff, slack)) / count

    def product(t: Array) -> Array:
        image = deflation * problem.sum(t) / count - problem.rates.matvec(v * t) / v
        return problem.masked(t + image / pivot)

    def enough(t: Array, residual: Array) -> Array:
        level = mean_slack - deflation * problem.sum(t) / count
        return problem.max(abs(residual) - level / 256 / pivot) <= 4 * problem.rounding.eps

    t, _ = bicgstab(product, problem.masked((mean_slack - slack) / pivot), enough)
    w = jnp.maximum(abs(1 + t), problem.rounding.eps)
    # If the solve has failed, a damped power step at least changes the next one.
    return jnp.where(problem.all(w < jnp.inf), w, 1 + state.flow / pivot)
