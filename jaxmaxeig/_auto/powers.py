"""The quick stage for dense matrices: powers of a nonnegative matrix, with no factorisation."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._arithmetic import UNROLLED, index, matmul, matvec, vecmat
from .._forms.base import Balance
from .._forms.dense import Dense, identity
from .._iteration import Solution, if_any, iterate
from .._options import Options
from .._problem import Problem
from .._result import History
from .._tree import pytree
from .._wide import Wide, where
from .certificate import Descent, certify

SQUARINGS = 23


def _fold(extreme: Any, x: Array) -> Array:
    """The minimum or maximum over the states, which in a batch vectorises only if unrolled."""
    if x.ndim > 1 and len(x) <= UNROLLED:
        return functools.reduce(extreme, jnp.unstack(x))
    return extreme.reduce(x, 0)


@pytree
class _Side:
    """A right or left iterate of B, its least and greatest ratio, and its size before scaling."""

    v: Array
    image: Array
    size: Array
    least: Array
    most: Array
    sound: Array

    @staticmethod
    def of(problem: Problem, v: Array, product: Any) -> _Side:
        size = _fold(jnp.maximum, problem.only(v))
        v = problem.only(v / size)
        image = product(v)
        least, most = (
            _fold(f, problem.only(image / v, fill))
            for f, fill in ((jnp.minimum, jnp.inf), (jnp.maximum, 0))
        )
        sound = (_fold(jnp.minimum, problem.only(v, 1)) > problem.reach) & (most < jnp.inf)
        return _Side(v, image, size, least, most, sound)

    def converged(self, problem: Problem) -> Array:
        return self.most - self.least <= 4 * problem.noise * self.most


@pytree
class _State:
    power: Any
    right: _Side
    left: _Side | None
    count: Array
    report: History
    done: Array


def _with_left(problem: Problem, solution: Solution, fresh: Array, left: _Side | None) -> Solution:
    if left is None:
        return solution
    known = fresh & solution.ok & left.sound & left.converged(problem)
    return solution.update(known, left=Wide.of(left.v))


def squaring(problem: Problem, solution: Solution, options: Options) -> Solution:
    """For small matrices: multiply a few times each by B^2, B^4, B^8, ...

    B is A itself if that is nonnegative, and otherwise (zI - A)^-1 for the paper's first shift
    z, since shifting A would bury a small eigenvalue under a large diagonal.
    """
    assert isinstance(problem.rates, Dense)
    rates, pending = problem.rates.entries, solution.pending
    first = Descent.start(problem, problem.row_sums, jnp.zeros_like(solution.lower))
    eye, z = identity(problem.n, rates), first.top
    inverted = (first.spread > 0) & (problem.generator | (problem.min(problem.own) < 0))
    # A shift keeps the powers of a periodic matrix from cycling.
    shift = (z - first.spread) / 8
    # A product costs 1 / n of a squaring, and twice as many of them save one.
    products = 2 if problem.n < 8 else min(problem.n, 16)

    def invert(matrix: Array) -> Array:
        slack = problem.only(z - problem.row_sums, 1)
        return where(inverted, problem.rates.solve(Balance.of_slack(slack), eye)[0], matrix)

    matrix = if_any(inverted & pending, invert, rates + eye * (problem.own + shift)[:, None])

    def descent(side: _Side) -> Descent:
        direct = replace(first, top=side.most - shift, spread=side.most - side.least)
        below = where(inverted, first.after(1 / side.most, 1 / side.least), direct)
        return where(first.spread > 0, below, first)

    def state(power: Array, v: Array, u: Array | None, count: Array) -> _State:
        right = _Side.of(problem, v, lambda x: matvec(matrix, x))
        left = None if u is None else _Side.of(problem, u, lambda x: vecmat(x, matrix))
        top, bottom = (d := descent(right)).top, d.top - d.spread
        both = right.converged(problem) & (left is None or left.converged(problem))
        done = both | options.satisfied(bottom, top) | ~right.sound | (count >= SQUARINGS)
        return _State(
            power, right, left, count, History(top, z, bottom, top), done | (first.spread == 0)
        )

    def step(old: _State) -> _State:
        # Dividing by the growth that the last products showed keeps the power in range.
        power = matmul(old.power, old.power) * old.right.size ** (-2 / products)

        def multiply(_: Array, sides: Any) -> Any:
            v, u = sides
            return matvec(power, v), None if u is None else vecmat(u, power)

        v, u = lax.fori_loop(0, products, multiply, (old.right.v, old.left and old.left.v))
        return state(power, v, u, old.count + 1)

    ones = jnp.ones_like(problem.own)
    v = where(first.spread > 0, solution.vector.rounded(), ones)
    start = state(matrix, v, ones if options.left else None, jnp.zeros_like(solution.steps))
    start = replace(start, right=replace(start.right, size=jnp.ones_like(z)))
    end, solution = iterate(
        step, replace(start, power=matrix / start.right.most), solution, options, ("power",)
    )

    right, found, flow = end.right, descent(end.right), None
    if not problem.generator:
        flow = matvec(rates, right.v) / right.v
        # The last power is close to rank one, so it weighs the diagonal as the root does.
        weighted = problem.min(
            matvec(end.power, abs(problem.own) * right.v) / matvec(end.power, right.v)
        )
        found = replace(found, diagonal=where(inverted, weighted, first.diagonal))
    asked = options.satisfied(end.report.lower, end.report.upper)
    sound = right.sound | (first.spread == 0)
    converged = sound & (right.converged(problem) | asked) | (first.spread == 0)
    found = where(sound, found, first)
    v = where(sound, right.v, ones)
    flow = None if flow is None else where(sound, flow, problem.rates.row_sums())
    solution = certify(problem, solution, options, Wide.of(v), flow, found, converged)
    # With constant sums nothing was squared, and a weak link would go unseen in the left ratios.
    return _with_left(problem, solution, pending & (first.spread > 0), end.left)


def power_steps(problem: Problem, solution: Solution, options: Options) -> Solution:
    """For large plain matrices: power iteration, for as long as it beats a factorisation."""
    assert isinstance(problem.rates, Dense)
    array, pending = problem.rates.array, solution.pending
    # The array's own diagonal is in the product already; it only has to be made up.
    held = jnp.take_along_axis(
        array, jnp.broadcast_to(index(problem.n, array), (problem.n, 1, *array.shape[2:])), 1
    )[:, 0]
    budget = min(problem.n // 2, 200)
    usable = problem.min(problem.own) >= 0

    def right_product(v: Array) -> Array:
        return matvec(array, v) + (problem.own - held) * v

    def left_product(u: Array) -> Array:
        return vecmat(u, array) + (problem.own - held) * u

    def state(v: Array, u: Array | None, count: Array, before: Array) -> _State:
        right = _Side.of(problem, v, right_product)
        left = None if u is None else _Side.of(problem, u, left_product)
        both = right.converged(problem) & (left is None or left.converged(problem))
        width = right.most - right.least
        ahead = width * (width / before) ** (budget - count)
        slow = (count >= 3) & ~(ahead < problem.noise * right.most) & ~right.converged(problem)
        asked = options.satisfied(right.least, right.most)
        done = both | asked | slow | ~right.sound | ~usable | (count >= budget)
        report = History(right.most, jnp.zeros_like(width), right.least, right.most)
        return _State(None, right, left, count, report, done)

    def step(old: _State) -> _State:
        u = None if old.left is None else old.left.image
        return state(old.right.image, u, old.count + 1, old.right.most - old.right.least)

    u = jnp.ones_like(problem.own) if options.left else None
    start = state(solution.vector.rounded(), u, jnp.zeros_like(solution.steps), solution.upper)
    end, solution = iterate(step, start, solution, options)
    right = end.right
    sound = usable & right.sound
    converged = right.converged(problem) | options.satisfied(right.least, right.most)
    found = Descent.start(problem, right.image / right.v, jnp.zeros_like(right.most))
    flow = jnp.maximum(right.image / right.v - problem.own, 0)
    checked = certify(problem, solution, options, Wide.of(right.v), flow, found, converged)
    return _with_left(problem, where(sound, checked, solution), pending, end.left)
