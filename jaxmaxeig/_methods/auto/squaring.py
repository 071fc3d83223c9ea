"""The quick stage for small dense matrices: multiply a few times each by B^2, B^4, B^8, ...

B is A itself if that is nonnegative, and otherwise (zI - A)^-1 for the paper's first shift z, since
shifting A would bury a small eigenvalue under a large diagonal.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Wide
from ..._arithmetic.arrays import identity, where
from ..._arithmetic.products import Multiplier
from ..._core import History, Options, Solution, iterate
from ..._plumbing import control, if_any, pytree
from ..._problem import Bounds, PivotRule, Problem
from ..certificate import Candidate, certify
from .powers import Iterate, Left, Ratios, cancels, with_left

SQUARINGS = 21
# A product costs 1 / n of a squaring, and twice as many of them save one, with its test.
PRODUCTS = 8


@pytree
class _State:
    """`power` multiplies a vector by about `growth`, in each class."""

    power: Multiplier
    growth: Array
    count: Array
    v: Array
    u: Array | None
    report: History
    done: Array


def squaring(problem: Problem, solution: Solution, options: Options) -> Solution:
    return control.fused(functools.partial(_squaring, problem, options), solution.pending, solution)


def _squaring(problem: Problem, options: Options, solution: Solution) -> Solution:
    rates, pending, sums = problem.rates.dense(), solution.pending, problem.row_sums
    least, z = problem.class_min(sums), problem.max(sums)
    first = Bounds.of(problem.max(least), z)
    # A class whose rows all sum to z needs no iteration, only a matrix that does no harm.
    constant, inverted = least == z, cancels(problem)
    # A shift keeps the powers of a periodic matrix from cycling.
    shift = jnp.where(inverted, 0, first.lower / 8)

    def inverse() -> Array:
        slack = problem.only(z - sums + constant, 1)
        return problem.rates.factor(PivotRule.of_slack(slack)).dense()

    eye = identity(problem.n, rates)
    B = inverse() if inverted is True else rates + eye * (problem.diagonal + shift)[:, None]
    if not isinstance(inverted, bool):
        B = if_any(inverted & pending, lambda B: where(inverted, inverse(), B), B)
    base = Multiplier.of(B)

    def bounds(floor: Array, top: Array) -> Bounds:
        return where(inverted, first.after(-top, -floor), Bounds.of(floor, top))

    def ratios_of(right: Iterate) -> Ratios:
        """Those of A at v or, less z, at its image."""
        above, below = where(inverted, (-right.v, right.image), (right.image, right.v))
        ratios = jnp.where(constant, jnp.where(inverted, 0, z), above / below - shift)
        return Ratios.of(problem, ratios, bounds, shift)

    def step(old: _State) -> _State:
        power = old.power.squared(problem.only(1 / old.growth))

        def multiply(_: Array, sides: Any) -> Any:
            v, u = sides
            return power.matvec(v), None if u is None else power.vecmat(u)

        v, u = control.fori_loop(0, PRODUCTS, multiply, (old.v, old.u))
        right, left = (
            Iterate.of(problem, v, base.matvec, constant),
            Left.of(problem, u, base.vecmat),
        )
        ratios, count = ratios_of(right), old.count + 1
        stuck = ~(right.sound & (ratios.bounds.width < jnp.inf)) | (count >= SQUARINGS)
        done = ratios.suffice(problem, options, left is None or left.converged) | stuck
        growth = jnp.sqrt(jnp.sqrt(jnp.sqrt(right.size)))
        return _State(
            power, growth, count, right.v, left and left.iterate.v, ratios.report(z), done
        )

    v, u = solution.vector.rounded(), problem.ones if options.left else None
    growth, known = problem.size_of(base.matvec(problem.ones)), problem.all(constant)
    report = History(z, z, first.lower, z)
    start = _State(base, growth, jnp.int32(0), v, u, report, known)
    scratch = "power", "growth", "count"
    end, solution = iterate(step, start, solution, options, *scratch, room=options.room)

    right = Iterate.of(problem, end.v, base.matvec, constant)
    ratios, v, sound = ratios_of(right), right.v, right.sound
    # B is close to rank one where the root is small, so it weighs the diagonal as the root does.
    means = base.matvec(problem.cancellation * v) / right.image
    if problem.classes is not None:
        # A class that was left unconverged has the ratios that were found only at the image.
        after = Iterate.of(problem, right.image, lambda v: v, constant)
        v, sound = where(inverted, (after.v, sound & after.sound), (v, sound))
    sound &= ratios.bounds.width < jnp.inf
    v = jnp.where(sound, v, 1)
    means = problem.sharper(
        jnp.where(inverted & sound & ~constant, means, problem.cancellation), problem.cancellation
    )
    found = Candidate(
        Wide.of(v),
        Multiplier(rates, False).matvec(v) / v,
        where(sound, ratios.bounds, first),
        problem.least_of(means, ratios.slack),
        sound & ratios.suffice(problem, options),
        direct=True,
        slack=ratios.slack,
    )
    # With constant sums nothing was squared, and a weak link would go unseen in the left ratios.
    left = Left.of(problem, end.u, base.vecmat)
    return with_left(certify(problem, solution, options, found), pending & ~known, left)
