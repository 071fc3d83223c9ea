"""Auto by products alone: power steps while they are fast, then inexact Noda iteration.

The inner solves only propose vectors. Every bound is a Collatz-Wielandt ratio of the matrix.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._arithmetic import Wide
from ..._arithmetic.arrays import largest_of, where
from ..._arithmetic.krylov import bicgstab
from ..._core import History, Options, Solution, Status, iterate
from ..._plumbing import if_any, pytree
from ..._problem import Problem
from ..._problem.rounding import at_least
from .reducible import acyclic, fill_in
from .slow_modes import vouched
from .unit import Scales, in_own_unit

POWER_STEPS = 60
# Noda steps in a row that may fail to narrow the bracket.
PATIENCE = 12


@pytree
class _State:
    """v is positive, with flow = Rv / v. `support` is where the eigenvector is not negligible."""

    v: Array
    flow: Array
    support: Array
    report: History
    spread: Array
    idle: Array
    done: Array

    @property
    def width(self) -> Array:
        return self.report.upper - self.report.lower


def matrix_free(problem: Problem, solution: Solution, options: Options) -> Solution:
    # A generator with constant row sums needs no product.
    lower, upper = problem.exact_bounds()
    found = dict(value=upper, lower=lower, upper=upper, vector=Wide.of(problem.ones))
    return in_own_unit(_vouched, problem, solution.answer(lower == upper, **found), options)


def _vouched(problem: Problem, solution: Solution, options: Options, scales: Scales) -> Solution:
    solve = partial(_by_products, problem, options=options, scales=scales)
    return vouched(solve, problem, solution, options)


def _by_products(
    problem: Problem, solution: Solution, options: Options, scales: Scales
) -> Solution:
    diagonal, rounding, (size, lost) = problem.diagonal, problem.rounding, scales
    resolution = at_least(512 * rounding.eps, 4 * rounding.row)
    lift, stiff = jnp.maximum(-problem.min(diagonal), 0), problem.states & (diagonal < -size)

    def closed(report: History) -> Array:
        width = report.upper - report.lower
        sharp = width <= resolution * (abs(report.upper) + size)
        return sharp | options.satisfied(report.lower, report.upper)

    def measured(old: _State, v: Array) -> _State:
        v = problem.only(jnp.maximum(v / problem.max(v), rounding.tiny / rounding.eps), 1)
        flow = problem.rates.matvec(v) / v
        lower, upper = _bracket(problem, flow, diagonal, problem.states, lost / v)
        lower, upper = jnp.fmax(lower, old.report.lower), jnp.fmin(upper, old.report.upper)
        report = History(upper, old.report.upper, lower, upper)
        return _State(v, flow, problem.states, report, old.spread, old.idle, closed(report))

    def cut_to(state: _State, cut: Array) -> _State:
        """A vector with zeros gives a lower bound that can close even if the matrix is reducible,
        or a tail has not converged."""
        flow = problem.rates.matvec(cut) / jnp.where(cut > 0, cut, 1)
        lower = jnp.fmax(state.report.lower, _bracket(problem, flow, diagonal, cut > 0)[0])
        return replace(state, report=replace(state.report, lower=lower), support=cut > 0)

    def with_room(state: _State) -> _State:
        """The ratio of a row with a huge negative diagonal is all rounding error. A slightly
        larger entry of v takes it far below the root, and a slightly smaller one far above."""

        def bounds(side: Array) -> tuple[Array, Array]:
            v = state.v * (1 + where(stiff, side * 16 * rounding.row))
            return _bracket(
                problem, problem.rates.matvec(v) / v, diagonal, problem.states, lost / v
            )

        lower, upper = lax.map(bounds, jnp.array([-1, 1], size.dtype))
        lower, upper = (
            jnp.fmax(lower[0], state.report.lower),
            jnp.fmin(upper[1], state.report.upper),
        )
        return replace(state, report=replace(state.report, lower=lower, upper=upper))

    def growth(state: _State) -> Array:
        """The ratios of A, shifted to be nonnegative."""
        return state.flow + diagonal + lift

    def power_step(old: _State) -> _State:
        # A state that leads nowhere must fade slowly enough to stay in range.
        new = measured(old, old.v * jnp.maximum(growth(old), (old.report.upper + lift) / 64))
        # The spread of the ratios counts only the states that are not fading away.
        most = problem.max(growth(new))
        keep = problem.states & (growth(new) >= most / 16)
        spread = most + largest_of(-growth(new), keep)
        level = spread <= resolution / 2 * (abs(new.report.upper) + size)
        level &= ~problem.all(keep)
        new = if_any(level, lambda s: where(level, cut_to(s, where(keep, s.v)), s), new)
        idle = old.idle + jnp.where(spread > 0.75 * old.spread, POWER_STEPS // 3, 1)
        done = closed(new.report) | (idle >= POWER_STEPS)
        return replace(new, spread=spread, idle=idle, done=done)

    def noda_step(old: _State) -> _State:
        scale = abs(old.report.upper) + size
        z = old.report.upper + resolution / 8 * scale
        w = _inverse_step(problem, old, z, diagonal, stiff)
        cut = problem.only(old.v * jnp.maximum(w - problem.max(w) / 2, 0))
        new = cut_to(if_any(stiff.any(0), with_room, measured(old, old.v * w)), cut)
        idle = jnp.where(new.width < old.width, 0, old.idle + 1)
        # Close to the resolution, rounding decides how much further the bracket closes.
        near = new.width <= 16 * resolution * scale
        done = closed(new.report) | (idle >= PATIENCE) | near & (new.width > old.width / 2)
        return replace(new, idle=idle, done=done)

    infinite, zero = jnp.full_like(size, jnp.inf), jnp.zeros_like(solution.steps)
    v, unknown = solution.vector.rounded(), History(size, infinite, -infinite, infinite)
    state = measured(_State(v, v, problem.states, unknown, infinite, zero, zero > 0), v)
    state, solution = iterate(power_step, state, solution, options)
    state = replace(state, idle=zero, done=closed(state.report))
    solution = if_any(solution.pending & ~state.done, lambda s: acyclic(problem, s), solution)
    state, solution = iterate(noda_step, state, solution, options)

    lower, upper = state.report.lower, state.report.upper
    weight = where(state.support, state.v * jnp.where(stiff, size / diagonal, 1)) ** 2
    mean = problem.sum(weight * (state.flow + diagonal)) / problem.sum(weight)
    value = jnp.clip(mean, lower, upper)
    scale = abs(value) + jnp.minimum(problem.max(problem.cancellation), size)
    allowed = at_least(rounding.eps**0.52, 4 * rounding.row)
    good = state.done & ((upper - lower <= allowed * scale) | options.satisfied(lower, upper))
    cut = solution.pending & good & ~problem.all(state.support)
    v = if_any(cut, lambda v: fill_in(problem, v, state.support | ~good, upper, diagonal), state.v)
    found = dict(value=value, lower=lower, upper=upper, vector=Wide.of(v))
    status = jnp.where(good, Status.OK, solution.failure(options))
    return solution.update(solution.pending, status=status, **found)


def _bracket(
    problem: Problem, flow: Array, diagonal: Array, keep: Array, lost: Any = 0
) -> tuple[Array, Array]:
    lower, upper = problem.collatz_wielandt(flow, diagonal, keep & problem.states, lost)
    return lower, jnp.minimum(upper, problem.exact_bounds()[1])


def _inverse_step(
    problem: Problem, state: _State, z: Array, diagonal: Array, stiff: Array
) -> Array:
    """w proportional to (zI - A)^-1 v, over v, by an inexact solve.

    Adding a multiple of v to every column changes only the length of w, and moves the
    eigenvalue near zero out of the way. w is positive once each entry of the residual is below
    the right-hand side.
    """
    v, pivot = state.v, problem.only(z - diagonal, 1)
    slack = problem.only(pivot - state.flow)
    count = problem.sum(jnp.ones_like(v))
    deflation = count / problem.sum(1 / pivot) / 2
    mean_slack = problem.sum(where(~stiff, slack)) / count

    def product(t: Array) -> Array:
        image = deflation * problem.sum(t) / count - problem.rates.matvec(v * t) / v
        return problem.only(t + image / pivot)

    def enough(t: Array, residual: Array) -> Array:
        level = mean_slack - deflation * problem.sum(t) / count
        return problem.max(abs(residual) - level / 256 / pivot) <= 4 * problem.rounding.eps

    t, _ = bicgstab(product, problem.only((mean_slack - slack) / pivot), enough)
    w = jnp.maximum(abs(1 + t), problem.rounding.eps)
    # If the solve has failed, a damped power step at least changes the next one.
    return jnp.where(problem.all(w < jnp.inf), w, 1 + state.flow / pivot)
