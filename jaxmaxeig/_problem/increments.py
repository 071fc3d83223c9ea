"""The increments v_j / v_i - 1 of a generator's vector, on which its derivatives hang.

The decay rate r depends on the rate from i to j through u_i (v_j - v_i). At r = 1e-60 the vector
is constant to more digits than a float has, and that difference is lost.
"""

import jax
from jax import Array

from .._jax import xp
from .._numerics import Wide
from .._numerics.arrays import where
from .._numerics.products import safe_divide
from .eigentriple import Eigentriple
from .problem import Problem
from .rates import Rates
from .shortfall import shortfall


def subtracted(rates: Rates, triple: Eigentriple) -> Rates:
    """v_j / v_i - 1 on each edge, or 1 if that is not small."""

    def increment(row: tuple[Wide, Array], column: tuple[Wide, Array], _: Array) -> Array:
        f_i, x_i = row
        f_j, x_j = column
        ratio = f_j / f_i
        near = abs(ratio.rounded() - 1) < 0.5
        return xp.where(near, where(near, ratio).times(x_j / x_i) - 1, 1)

    v = triple.f, xp.where(triple.x != 0, triple.x, 1)
    return rates.for_products().map(increment, v, v)


def too_coarse(problem: Problem, triple: Eigentriple, increments: Rates) -> Array:
    """Whether the rates along the edges whose increments are lost outweigh the decay rate.

    That counts also in a part of little weight, since its entries of the vector hang on them.
    """
    rate = -triple.value
    flat = problem.rates.apply(
        lambda r, step: where(abs(step) < problem.rounding.seven_digits, r), increments
    )
    killed = (rate > 0) & (problem.max(problem.row_sums) <= 0)
    in_range = problem.all(xp.isfinite((triple.g / triple.overlap).times(triple.y)))
    lost = problem.max(where(triple.x * triple.y != 0, flat.row_sums()))
    return killed & in_range & (lost * problem.rounding.four_digits > rate)


def refined(problem: Problem, triple: Eigentriple, increments: Rates) -> Rates:
    """1 / r = u' (-Q)^-1 v / u'v. That solve never subtracts, so its derivative by the rates
    gives the increments to the accuracy of r."""
    needed = triple.refined
    if not problem.rates.factorises:
        return _by_shortfall(problem, needed, increments)
    u = where(needed, triple.g / triple.overlap).times(triple.y)
    # The members that do not need this get a harmless system.
    given = -triple.value, triple.f.times(triple.x), u, -problem.row_sums
    rate, v, u, killing = (xp.where(needed, x, 1) for x in given)

    def image(rates: Rates) -> Array:
        return rates.factor(problem.with_slack(killing)).solve(rate * v)

    (slopes,) = jax.vjp(image, problem.rates.apply(lambda r: where(needed, r)))[1](u)

    def better(pi: Array, _: None, step: Array, slope: Array) -> Array:
        found = safe_divide(rate * slope, xp.where(pi > 0, pi, 1))
        agrees = (abs(step) < 1e-3) & (abs(found - step) < problem.rounding.eight_digits)
        return xp.where(needed & (pi > 0) & agrees, found, step)

    return increments.map(better, u * v, None, slopes)


def _by_shortfall(problem: Problem, needed: Array, increments: Rates) -> Rates:
    def better(d_i: Array, d_j: Array, step: Array) -> Array:
        found = (d_i - d_j) / (1 - d_i)
        return xp.where(needed & (abs(found - step) < problem.rounding.six_digits), found, step)

    d, _ = shortfall(problem)
    return increments.map(better, d, d)
