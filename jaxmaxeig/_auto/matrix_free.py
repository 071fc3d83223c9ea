"""Auto by products alone: power steps while they are fast, then inexact Noda iteration.

The inner solves only propose vectors. Every bound is a Collatz-Wielandt ratio of the matrix.
"""

from __future__ import annotations

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._forms.products import Product
from .._iteration import Solution, if_any, iterate
from .._krylov import bicgstab
from .._options import Options
from .._problem import Problem, largest_of
from .._result import History
from .._status import PENDING, Status
from .._tree import pytree
from .._wide import Wide, where

POWER_STEPS = 60
SWEEPS = 2000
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


def matrix_free(problem: Problem, solution: Solution, options: Options) -> Solution:
    diagonal = problem.diagonal
    size, lift = problem.max(abs(diagonal)), jnp.maximum(-problem.min(diagonal), 0)

    def closed(report: History) -> Array:
        width = report.upper - report.lower
        sharp = width <= _resolution(problem) * (abs(report.upper) + size)
        return sharp | options.satisfied(report.lower, report.upper)

    def measured(old: _State, v: Array) -> _State:
        v = problem.only(jnp.maximum(v / problem.max(v), problem.tiny / problem.eps), 1)
        flow = problem.rates.matvec(v) / v
        lower, upper = _bracket(problem, flow, diagonal, problem.states)
        lower, upper = jnp.fmax(lower, old.report.lower), jnp.fmin(upper, old.report.upper)
        report = History(upper, old.report.upper, lower, upper)
        return _State(v, flow, problem.states, report, old.spread, old.idle, closed(report))

    def cut_to(state: _State, cut: Array) -> _State:
        """A vector with zeros gives a lower bound that can close even if the matrix is reducible,
        or a tail has not converged."""
        flow = problem.rates.matvec(cut) / jnp.where(cut > 0, cut, 1)
        lower = jnp.fmax(state.report.lower, _bracket(problem, flow, diagonal, cut > 0)[0])
        return replace(state, report=replace(state.report, lower=lower), support=cut > 0)

    def lively(state: _State) -> tuple[Array, Array]:
        """The states that are not fading away, and the spread of their ratios."""
        growth = state.flow + diagonal + lift
        most = problem.max(growth)
        keep = problem.states & (growth >= most / 16)
        return keep, most + largest_of(-growth, keep)

    def power_step(old: _State) -> _State:
        # A state that leads nowhere must fade slowly enough to stay in range.
        growth = jnp.maximum(old.flow + diagonal + lift, (old.report.upper + lift) / 64)
        new = measured(old, old.v * growth)
        keep, spread = lively(new)
        level = spread <= _resolution(problem) / 2 * (abs(new.report.upper) + size)
        level &= ~problem.all(keep)
        new = if_any(level, lambda s: where(level, cut_to(s, where(keep, s.v)), s), new)
        idle = old.idle + jnp.where(spread > 0.75 * old.spread, POWER_STEPS // 3, 1)
        done = closed(new.report) | (idle >= POWER_STEPS)
        return replace(new, spread=spread, idle=idle, done=done)

    def noda_step(old: _State) -> _State:
        scale = abs(old.report.upper) + size
        z = old.report.upper + _resolution(problem) / 8 * scale
        w = _inverse_step(problem, old, z, diagonal)
        cut = problem.only(old.v * jnp.maximum(w - problem.max(w) / 2, 0))
        new = cut_to(measured(old, old.v * w), cut)
        idle = jnp.where(_width(new) < _width(old), 0, old.idle + 1)
        # Close to the resolution, rounding decides how much further the bracket closes.
        near = _width(new) <= 16 * _resolution(problem) * scale
        done = closed(new.report) | (idle >= PATIENCE) | near & (_width(new) > _width(old) / 2)
        return replace(new, idle=idle, done=done)

    solution = _constant_sums(problem, solution)
    infinite, zero = jnp.full_like(size, jnp.inf), jnp.zeros_like(solution.steps)
    v = solution.vector.rounded()
    unknown = _State(
        v, v, problem.states, History(size, infinite, -infinite, infinite), infinite, zero, zero > 0
    )
    state, solution = iterate(power_step, measured(unknown, v), solution, options)
    solution = if_any(
        solution.pending & ~closed(state.report), lambda s: _acyclic(problem, s), solution
    )
    state, solution = iterate(
        noda_step, replace(state, idle=zero, done=closed(state.report)), solution, options
    )

    lower, upper = state.report.lower, state.report.upper
    weight = jnp.where(state.support, state.v, 0) ** 2
    value = jnp.clip(
        problem.sum(weight * (state.flow + diagonal)) / problem.sum(weight), lower, upper
    )
    scale = abs(value) + (0 if problem.generator else size)
    allowed = max(problem.eps**0.52, 4 * problem.row_rounding)
    good = state.done & ((upper - lower <= allowed * scale) | options.satisfied(lower, upper))
    v = if_any(
        solution.pending & good & ~problem.all(state.support),
        lambda v: _fill_in(problem, v, state.support | ~good, upper, diagonal),
        state.v,
    )
    failure = jnp.where(solution.steps >= options.max_steps, Status.MAX_STEPS, Status.STALLED)
    status = jnp.where(good, Status.OK, failure)
    return solution.update(
        solution.pending, status=status, value=value, lower=lower, upper=upper, vector=Wide.of(v)
    )


def _width(state: _State) -> Array:
    return state.report.upper - state.report.lower


def _resolution(problem: Problem) -> float:
    return max(512 * problem.eps, 4 * problem.row_rounding)


def _bracket(problem: Problem, flow: Array, diagonal: Array, keep: Array) -> tuple[Array, Array]:
    plain = replace(problem, own=diagonal, generator=False)
    if problem.generator:
        # Its diagonal is a rounded sum too.
        slip = problem.row_rounding * problem.max(abs(diagonal))
        lower, upper = plain.collatz_wielandt(flow, keep & problem.states)
        return lower - slip, jnp.minimum(upper + slip, problem.max(problem.own))
    return plain.collatz_wielandt(flow, keep & problem.states)


def _inverse_step(problem: Problem, state: _State, z: Array, diagonal: Array) -> Array:
    """w proportional to (zI - A)^-1 v, in the frame of v, by an inexact solve.

    Adding a multiple of v to every column changes only the length of w, and moves the
    eigenvalue near zero out of the way. w is positive once each entry of the residual is below
    the right-hand side.
    """
    v, pivot = state.v, problem.only(z - diagonal, 1)
    slack = problem.only(pivot - state.flow)
    count = problem.sum(jnp.ones_like(v))
    deflation = count / problem.sum(1 / pivot) / 2
    mean_slack = problem.sum(slack) / count

    def product(t: Array) -> Array:
        image = deflation * problem.sum(t) / count - problem.rates.matvec(v * t) / v
        return problem.only(t + image / pivot)

    def enough(t: Array, residual: Array) -> Array:
        level = mean_slack - deflation * problem.sum(t) / count
        return problem.max(abs(residual) - level / 256 / pivot) <= 4 * problem.eps

    t, _ = bicgstab(product, problem.only((mean_slack - slack) / pivot), enough)
    w = jnp.maximum(abs(1 + t), problem.eps)
    # If the solve has failed, a damped power step at least changes the next one.
    return jnp.where(problem.all(w < jnp.inf), w, 1 + state.flow / pivot)


def _constant_sums(problem: Problem, solution: Solution) -> Solution:
    if not problem.generator:
        return solution
    top = problem.max(problem.own)
    found = dict(value=top, lower=top, upper=top, vector=Wide.of(jnp.ones_like(problem.own)))
    return solution.answer(problem.min(problem.own) == top, **found)


def _acyclic(problem: Problem, solution: Solution) -> Solution:
    """A graph with no cycle and a constant diagonal, where inverse iteration only crawls.

    Peel off the states that lead nowhere. Nothing leads to the last to go.
    """

    def peel(alive: Array) -> Array:
        return problem.rates.matvec(alive.astype(problem.own.dtype)) > 0

    def going(carry: tuple[Array, Array, Array]) -> Array:
        last, alive, count = carry
        return (alive.any(0) & (alive != last).any(0)).any() & (count < SWEEPS)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return jnp.where(carry[1].any(0), carry[1], carry[0]), peel(carry[1]), carry[2] + 1

    last, alive, _ = lax.while_loop(
        going, step, (problem.states, peel(problem.states), jnp.array(0))
    )
    top = problem.max(problem.diagonal)
    found = dict(value=top, lower=top, upper=top, vector=Wide.of(last.astype(top.dtype)))
    constant = (problem.min(problem.diagonal) == top) & (not problem.generator)
    return solution.answer(~alive.any(0) & constant, **found)


def _fill_in(problem: Problem, v: Array, support: Array, value: Array, diagonal: Array) -> Array:
    """Recompute the entries outside the support from their own rows, upward from zero.

    States that do not lead to the support stay exactly zero, and tails become accurate.
    """

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, x, count = carry
        return x, jnp.where(support, x, problem.rates.matvec(x) / (value - diagonal)), count + 1

    def going(carry: tuple[Array, Array, Array]) -> Array:
        old, new, count = carry
        return (abs(new - old) > problem.eps**0.75 * new).any() & (count < SWEEPS)

    carry = lax.while_loop(going, sweep, sweep((v, where(support, v), jnp.array(0))))
    # v bounds the eigenvector from above, and is the better guess if the sweeps are slow.
    return jnp.where(
        (carry[2] < SWEEPS) | (carry[1] < problem.eps) & (v < problem.eps), carry[1], v
    )


def _transposed_product(v: Array, rates: Product) -> Array:
    return jax.linear_transpose(rates.matvec, v)(v)[0]


def left_by_products(problem: Problem, solution: Solution, options: Options) -> Solution:
    """The left vector is the right one of the transpose, whose products JAX derives."""
    ones, zero = jnp.ones_like(problem.own), jnp.zeros_like(solution.lower)
    rates = Product(problem.rates, ones, ones, zero, _transposed_product, problem.n)
    start = replace(
        solution,
        status=jnp.where(solution.ok, PENDING, solution.status),
        vector=Wide.of(ones),
        steps=jnp.zeros_like(solution.steps),
        history=None,
    )
    found = matrix_free(Problem(rates, problem.diagonal, problem.mask), start, options)
    return replace(solution, status=found.status, left=found.vector)
