"""The solution as a derivative needs it: each vector as a `Wide` frame times moderate floats."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from .._arithmetic import index, over
from .._forms.base import Balance, Form
from .._iteration import Solution, if_any
from .._pipeline import unit
from .._problem import Problem
from .._tree import pytree
from .._wide import Number, Wide, full_like, where


@pytree
class Anchor:
    """The vectors are v = f x and u = g y, where x and y are 1, 0 or a phase; `overlap` is |u'v|.

    `pin` marks the state where u v is largest. For a generator, `rises` has v_j / v_i - 1,
    and `sharp` says that they needed `sharp_rises`.
    """

    value: Array
    f: Wide
    x: Array
    g: Wide
    y: Array
    overlap: Wide
    pin: Array
    rises: Form | None
    sharp: Array


def _polar(v: Number) -> tuple[Wide, Array]:
    size = v if isinstance(v, Wide) else Wide.of(abs(v))
    phase = (v > 0).astype(v.dtype) if isinstance(v, Wide) else jnp.sign(v)
    return where(size > 0, size, full_like(size, 1)), phase


def anchor_of(problem: Problem, solution: Solution) -> Anchor:
    """A failed member gets a harmless anchor, so that it cannot spread NaN."""
    ok, one = solution.ok, full_like(solution.vector, 1)
    (f, x), (g, y) = (
        _polar(where(ok, unit(problem, v), one)) for v in (solution.vector, solution.left)
    )
    weight = where(x * y != 0, f * g)
    pin = index(problem.n, weight) == weight.e.argmax(0)
    overlap = weight.sum(0)
    rises, sharp = None, jnp.zeros_like(ok)
    if problem.generator and problem.rates.factorises:
        rises = plain_rises(problem, f, jnp.where(x != 0, x, 1))
    if rises is not None and not problem.complex:
        rate, v, u = -solution.value, f.times(x), (g / overlap).times(y)
        flat = problem.rates.apply(lambda r, rise: where(abs(rise) < problem.eps**0.45, r), rises)
        sharp = ok & (rate > 0) & (problem.max(problem.own) <= 0) & ~problem.signed
        sharp &= problem.max((weight / overlap).times(flat.row_sums())) * problem.eps**0.3 > rate
        sharp &= problem.all(jnp.isfinite(u))
        rises = if_any(sharp, lambda rises: sharp_rises(problem, rises, rate, v, u, sharp), rises)
    return Anchor(jnp.where(ok, solution.value, 0), f, x, g, y, overlap, pin, rises, sharp)


def plain_rises(problem: Problem, f: Wide, x: Array) -> Form:
    """v_j / v_i - 1 on each edge, or 1 if that is not small."""

    def rise(row: tuple[Wide, Array], column: tuple[Wide, Array], _: Array) -> Array:
        ratio = column[0] / row[0]
        near = abs(ratio.rounded() - 1) < 0.5
        return jnp.where(near, where(near, ratio).times(column[1] / row[1]) - 1, 1)

    return problem.rates.map(rise, (f, x), (f, x))


def sharp_rises(
    problem: Problem, rises: Form, rate: Array, v: Array, u: Array, sharp: Array
) -> Form:
    """The rises of a vector that is constant to more digits than a float has.

    The decay rate r depends on the rate from i to j through u_i (v_j - v_i), and at r = 1e-60
    that difference is lost. But 1 / r = u' (-Q)^-1 v / u'v, and differentiating that solve,
    which never subtracts, gives the same number to the accuracy of r.
    """
    # The members that do not need this get a harmless system.
    rate, v, u, killing = (jnp.where(sharp, x, 1) for x in (rate, v, u, -problem.own))

    def image(rates: Form) -> Array:
        balance = Balance.of_slack(problem.only(killing, 1))
        return rates.solve(balance, (rate * v)[:, None])[0][:, 0]

    (slopes,) = jax.vjp(image, where(sharp, problem.rates))[1](u)

    def sharper(law: Array, _: None, rise: Array, slope: Array) -> Array:
        found = over(rate * slope, jnp.where(law > 0, law, 1))
        agrees = sharp & (law > 0) & (abs(rise) < 1e-3) & (abs(found - rise) < problem.eps**0.5)
        return jnp.where(agrees, found, rise)

    return rises.map(sharper, u * v, None, slopes)
