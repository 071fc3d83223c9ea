"""The quick stage for small dense matrices: multiply a few times each by B^2, B^4, B^8, ...

B is A itself if that is nonnegative, and otherwise (zI - A)^-1 for the paper's first shift z, since
shifting A would bury a small eigenvalue under a large diagonal.
"""

import functools
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import optimization_barrier as barrier

from ..._arithmetic import Wide
from ..._arithmetic.arrays import diagonal_matrix, where
from ..._arithmetic.products import UNROLLED, Multiplier, apart, fold, matvec
from ..._core import History, Options, Solution, iterate
from ..._plumbing import control, if_any, pytree
from ..._problem import Bounds, PivotRule, Problem
from ..certificate import Candidate, certify
from .iterates import Iterate, Left, Ratios, cancels, with_left

SQUARINGS = 21
# A product costs 1 / n of a squaring, and twice as many of them save one, with its test.
PRODUCTS = 8


@pytree
class _State:
    """`power` multiplies a vector by about `growth`, in each class."""

    power: Multiplier
    growth: Array
    count: Array
    right: Iterate
    ratios: Ratios
    left: Left | None
    report: History
    done: Array


def squaring(problem: Problem, solution: Solution, options: Options) -> Solution:
    return control.fused(lambda: _squaring(problem, solution, options), solution.pending)


def _squaring(problem: Problem, solution: Solution, options: Options) -> Solution:
    rates = problem.rates.dense()
    pending = solution.pending
    sums = problem.row_sums
    least, z = problem.class_min(sums), problem.max(sums)
    first = Bounds.of(problem.max(least), z)
    # A class whose rows all sum to z needs no iteration, only a matrix that does no harm.
    constant = least == z
    inverted = cancels(problem)
    # A shift keeps the powers of a periodic matrix from cycling.
    floor = first.lower
    if inverted is not True:
        uneven = pending & jnp.logical_not(inverted) & (4 * floor < z)
        floor = if_any(uneven, lambda x: where(uneven, _floor(problem, rates, first), x), floor)
    shift = jnp.where(inverted, 0, floor / 4)

    def inverse() -> Array:
        slack = problem.only(z - sums + constant, 1)
        return problem.rates.factor(PivotRule.of_slack(slack)).dense()

    B = inverse() if inverted is True else rates + diagonal_matrix(problem.diagonal + shift)
    if not isinstance(inverted, bool):
        B = if_any(inverted & pending, lambda B: where(inverted, inverse(), B), B)
    base = Multiplier.of(B)

    def bounds_of(floor: Array, top: Array) -> Bounds:
        return where(inverted, first.after(-top, -floor), Bounds.of(floor, top))

    def step(old: _State) -> _State:
        power = old.power.squared(problem.only(1 / old.growth))
        count = old.count + 1

        def twice(_: Array, sides: Any) -> Any:
            """A single product would have to be copied back into its operand."""
            v, u = sides
            return power.matvec(power.matvec(v)), u if u is None else power.vecmat(power.vecmat(u))

        sides = old.right.v, None if old.left is None else old.left.u.v
        v, u = control.fori_loop(0, PRODUCTS // 2, twice, sides)
        right = Iterate.of(problem, v, base.matvec, constant)
        left = Left.of(problem, u, base.vecmat)
        # The ratios of A at v or, less z, at its image.
        above, below = where(inverted, (-right.v, right.image), (right.image, right.v))
        quotients = jnp.where(constant, jnp.where(inverted, 0, z), above / below - shift)
        ratios = Ratios.of(problem, quotients, bounds_of, shift)
        right = replace(right, sound=right.sound & (ratios.bounds.width < jnp.inf))
        done = ratios.suffice(problem, options, left is None or left.converged)
        done |= ~right.sound | (count >= SQUARINGS)
        growth = jnp.sqrt(jnp.sqrt(jnp.sqrt(problem.size_of(v))))
        return _State(power, growth, count, right, ratios, left, ratios.report(z), done)

    # Before the first step there are only the row sums. They may be all that it takes.
    known, no = problem.all(constant), jnp.zeros_like(pending)
    ones = problem.ones
    growth = problem.size_of(base.matvec(ones))
    right = Iterate(solution.vector.rounded(), ones, no)
    ratios = Ratios(first, None if problem.classes is None else problem.only(0 * ones, 1), known)
    left = Left(Iterate(ones, ones, no), no) if options.left else None
    start = _State(base, growth, jnp.int32(0), right, ratios, left, ratios.report(z), known)
    scratch = "power", "growth", "count"
    end, solution = iterate(step, start, solution, options, *scratch, room=options.room)

    right, ratios = end.right, end.ratios
    # Otherwise small entries of the inverse have underflowed.
    fastest = problem.max(abs(problem.diagonal))
    in_range = jnp.logical_not(inverted) | (fastest * problem.rounding.safe_min < 1)
    v = right.v
    sound = right.sound & in_range
    # B is close to rank one where the root is small, so it weighs the diagonal as the root does.
    means = base.matvec(problem.cancellation * v) / right.image
    means = jnp.where(inverted & sound & ~constant, means, problem.cancellation)
    if problem.classes is not None:
        # A class that was left unconverged has the ratios that were found only at the image.
        after = Iterate.of(problem, right.image, lambda v: v, constant)
        v, sound = where(inverted, (after.v, sound & after.sound), (v, sound))
    v = jnp.where(sound, v, 1)
    reciprocal = barrier(1 / v)
    bounds = where(sound, ratios.bounds, first)
    steps = _mixing_steps(problem, end, v, reciprocal)
    # One product with B stands for the inverse of this time.
    pace = jnp.where(inverted, jnp.where(known, 1, bounds.drop), bounds.upper + shift)
    found = Candidate(
        Wide.of(v),
        apart(matvec, rates, v) * reciprocal,
        bounds,
        problem.least_of(problem.sharper(means, problem.cancellation), ratios.slack),
        known | sound & ratios.suffice(problem, options),
        direct=True,
        slack=ratios.slack,
        mixing=where(steps != 0, steps / pace),
        heaviest=problem.max(means) if problem.exact_products else 0,
    )
    return with_left(certify(problem, solution, options, found), pending & in_range, end.left)


def _mixing_steps(problem: Problem, end: _State, v: Array, reciprocal: Array) -> Array:
    """If k steps lead from every state to one with the chance p, it takes k / p (Doeblin)."""
    steps = (1 << end.count).astype(v.dtype)
    weighted = end.power.matrix * reciprocal[:, None]
    if problem.classes is None:
        least = _column_minima(jnp.where(problem.states[:, None], weighted, jnp.inf))
        return steps * end.growth[0] / fold(jnp.add, least * v)
    least = _column_minima(jnp.where(problem.classes.same, weighted, jnp.inf))
    p = problem.class_max(least * v) / end.growth
    return steps / problem.min(jnp.where(problem.alone | (end.ratios.slack != 0), jnp.inf, p))


def _column_minima(x: Array) -> Array:
    """`jnp.minimum` takes several times as long, for the sake of NaN."""
    if x.ndim == 2 or len(x) > UNROLLED:
        return x.min(0)
    return barrier(functools.reduce(lambda a, b: jnp.where(a < b, a, b), jnp.unstack(x)))


def _floor(problem: Problem, rates: Array, first: Bounds) -> Array:
    """A lower bound on the root of a nonnegative matrix, from the row sums of its fourth power.

    Its own may be far too low, as in a life cycle whose seeds seldom survive.
    """

    def multiply(_: Array, v: Array) -> Array:
        return (apart(matvec, rates, v) + problem.diagonal * v) / first.upper

    sums = control.fori_loop(0, 3, multiply, problem.row_sums / first.upper)
    floor = jnp.sqrt(jnp.sqrt(problem.max(problem.class_min(sums))))
    return jnp.fmax(floor * first.upper, first.lower)
