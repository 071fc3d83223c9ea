"""The quick stages for dense matrices: powers of a nonnegative matrix B."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Wide
from ..._arithmetic.arrays import identity, where
from ..._arithmetic.products import LEADING, Multiplier, fold, matvec
from ..._core import History, Options, Solution, iterate
from ..._plumbing import control, if_any, pytree
from ..._problem import Bounds, PivotRule, Problem, transposed
from ..certificate import Candidate, certify

SQUARINGS = 23


@pytree
class _Iterate:
    """A right or left iterate of B, its least and greatest ratio, and its size before scaling."""

    v: Array
    image: Array
    size: Array
    least: Array
    most: Array
    sound: Array

    @classmethod
    def of(cls, problem: Problem, v: Array, product: Callable[[Array], Array]) -> Self:
        size = fold(jnp.maximum, problem.only(v))
        v = problem.only(v / size)
        image = product(v)
        least = fold(jnp.minimum, problem.only(image / v, jnp.inf))
        most = fold(jnp.maximum, problem.only(image / v))
        in_range = fold(jnp.minimum, problem.only(v, 1)) > problem.rounding.safe_min
        return cls(v, image, size, least, most, in_range & (most < jnp.inf))

    def converged(self, problem: Problem) -> Array:
        return self.most - self.least <= 4 * problem.rounding.noise * self.most


@pytree
class _State:
    power: Any
    right: _Iterate
    left: _Iterate | None
    count: Array
    report: History
    done: Array


def _cancels(problem: Problem) -> Any:
    """Whether the powers of A itself may cancel: a plain bool, if that is known beforehand."""
    if problem.nonnegative or not problem.exact_products:
        return not problem.exact_products
    return ~(problem.min(problem.diagonal) >= 0)


def _with_left(problem: Problem, solution: Solution, new: Array, left: _Iterate | None) -> Solution:
    if left is None:
        return solution
    known = new & solution.ok & left.sound & left.converged(problem)
    return solution.update(known, left=Wide.of(left.v))


def squaring(problem: Problem, solution: Solution, options: Options) -> Solution:
    """For small matrices: multiply a few times each by B^2, B^4, B^8, ...

    B is A itself if that is nonnegative, and otherwise (zI - A)^-1 for the paper's first shift
    z, since shifting A would bury a small eigenvalue under a large diagonal.
    """
    rates, pending, sums = problem.rates.dense(), solution.pending, problem.row_sums
    first = Bounds.of(problem.min(sums), problem.max(sums))
    eye, z, constant = identity(problem.n, rates), first.upper, first.width == 0
    inverted = _cancels(problem)
    # A shift keeps the powers of a periodic matrix from cycling.
    shift = first.lower / 8
    # A product costs 1 / n of a squaring, and twice as many of them save one.
    products = 2 if problem.n < 8 else problem.n if problem.n < LEADING else 8

    def inverse() -> Array:
        # Constant row sums need no iteration, only a matrix that does no harm.
        slack = problem.only(z - sums + constant, 1)
        return problem.rates.factor(PivotRule.of_slack(slack)).dense()

    B = inverse() if inverted is True else rates + eye * (problem.diagonal + shift)[:, None]
    if not isinstance(inverted, bool):
        B = if_any(inverted & pending, lambda B: where(inverted, inverse(), B), B)

    base = Multiplier.of(B)

    def bounds_of(v: _Iterate) -> Bounds:
        direct = replace(first, upper=v.most - shift, width=v.most - v.least)
        return where(constant, first, where(inverted, first.after(1 / v.most, 1 / v.least), direct))

    def state(power: Multiplier, v: Array, u: Array | None, count: Array) -> _State:
        right = _Iterate.of(problem, v, base.matvec)
        left = None if u is None else _Iterate.of(problem, u, base.vecmat)
        lower, upper = (bounds := bounds_of(right)).lower, bounds.upper
        both = right.converged(problem) & (left is None or left.converged(problem))
        done = both | options.satisfied(lower, upper) | ~right.sound | (count >= SQUARINGS)
        return _State(power, right, left, count, History(upper, z, lower, upper), done | constant)

    def step(old: _State) -> _State:
        # Dividing by the growth that the last products showed keeps the power in range.
        power = old.power.squared().scaled(old.right.size ** (-2 / products))

        def multiply(_: Array, sides: Any) -> Any:
            v, u = sides
            return power.matvec(v), None if u is None else power.vecmat(u)

        v, u = control.fori_loop(0, products, multiply, (old.right.v, old.left and old.left.v))
        return state(power, v, u, old.count + 1)

    v = where(constant, problem.ones, solution.vector.rounded())
    start = state(base, v, problem.ones if options.left else None, jnp.zeros_like(solution.steps))
    right = replace(start.right, size=jnp.ones_like(z))
    start = replace(start, power=base.scaled(1 / right.most), right=right)
    end, solution = iterate(step, start, solution, options, "power")

    right, asked = end.right, options.satisfied(end.report.lower, end.report.upper)
    v = where(right.sound, right.v, problem.ones)
    cancellation = problem.min(problem.cancellation)

    def weighted(least: Array) -> Array:
        # The last power is close to rank one, so it weighs the diagonal as the root does.
        _, mean = problem.with_cancellation(jax.vmap(end.power.matvec, 1, 1), v)
        return where(inverted & right.sound & ~constant, mean, least)

    cancellation = if_any(inverted, weighted, cancellation)
    bounds = where(right.sound, bounds_of(right), first)
    converged = right.sound & (right.converged(problem) | asked) | constant
    found = Candidate(Wide.of(v), matvec(rates, v) / v, bounds, cancellation, converged, True)
    solution = certify(problem, solution, options, found)
    # With constant sums nothing was squared, and a weak link would go unseen in the left ratios.
    return _with_left(problem, solution, pending & ~constant, end.left)


def power_steps(problem: Problem, solution: Solution, options: Options) -> Solution:
    """For large matrices: power iteration with B = A, for as long as it beats a factorisation."""
    pending, usable = solution.pending, jnp.logical_not(_cancels(problem))
    budget = min(problem.n // 2, 200)
    left_product = functools.partial(transposed, problem.product)

    def state(v: Array, u: Array | None, count: Array, before: Array) -> _State:
        right = _Iterate.of(problem, v, problem.product)
        left = None if u is None else _Iterate.of(problem, u, left_product)
        both = right.converged(problem) & (left is None or left.converged(problem))
        width = right.most - right.least
        in_time = width * (width / before) ** (budget - count) < problem.rounding.noise * right.most
        slow = (count >= 3) & ~in_time & ~right.converged(problem)
        asked = options.satisfied(right.least, right.most)
        done = both | asked | slow | ~right.sound | ~usable | (count >= budget)
        report = History(right.most, jnp.zeros_like(width), right.least, right.most)
        return _State(None, right, left, count, report, done)

    def step(old: _State) -> _State:
        u = None if old.left is None else old.left.image
        return state(old.right.image, u, old.count + 1, old.right.most - old.right.least)

    u = problem.ones if options.left else None
    start = state(solution.vector.rounded(), u, jnp.zeros_like(solution.steps), solution.upper)
    end, solution = iterate(step, start, solution, options)
    right, bounds = end.right, Bounds.of(end.right.least, end.right.most)
    flow = jnp.maximum(right.image / right.v - problem.diagonal, 0)
    converged = right.converged(problem) | options.satisfied(right.least, right.most)
    found = Candidate(Wide.of(right.v), flow, bounds, problem.min(problem.cancellation), converged)
    checked = certify(problem, solution, options, found)
    return _with_left(problem, where(usable & right.sound, checked, solution), pending, end.left)
