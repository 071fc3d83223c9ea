"""The solution as a derivative needs it: each vector as a `Wide` frame times moderate floats."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from .._arithmetic import index
from .._forms.base import Balance, Form
from .._iteration import Solution, if_any
from .._pipeline import unit
from .._problem import Problem
from .._tree import pytree
from .._wide import Number, Wide, full_like, where


@pytree
class Anchor:
    """The vectors are v = f x and u = g y, where x and y are 1, 0 or a phase; `overlap` is |u'v|.

    `pin` marks the state where u v is largest. For a generator, `rises` has f_j / f_i - 1.
    """

    value: Array
    f: Wide
    x: Array
    g: Wide
    y: Array
    overlap: Wide
    pin: Array
    rises: Form | None


def _polar(v: Number) -> tuple[Wide, Array]:
    size = v if isinstance(v, Wide) else Wide.of(abs(v))
    phase = (v > 0).astype(v.dtype) if isinstance(v, Wide) else jnp.sign(v)
    return where(size > 0, size, full_like(size, 1)), phase


def anchor_of(problem: Problem, solution: Solution) -> Anchor:
    """A failed member gets a harmless anchor, so that it cannot spread NaN."""
    ok, one = solution.ok, full_like(solution.vector, 1)
    (f, x), (g, y) = (_polar(where(ok, unit(problem, v), one)) for v in (solution.vector, solution.left))
    weight = where(x * y != 0, f * g)
    pin = index(problem.n, weight) == weight.e.argmax(0)
    overlap = weight.sum(0)
    rises = None
    if problem.generator and problem.rates.factorises:
        rises = problem.rates.map(lambda f_i, f_j, r: (f_j / f_i).rounded().astype(r.dtype) - 1, f, f)
        if not problem.complex:
            rises = _sharpened(problem, solution, rises, where(x > 0, f), where(y > 0, g / overlap))
    return Anchor(jnp.where(ok, solution.value, 0), f, x, g, y, overlap, pin, rises)


def _sharpened(problem: Problem, solution: Solution, rises: Form, v: Wide, u: Wide) -> Form:
    """The rises of a vector that is constant to more digits than a float has.

    The decay rate r depends on the rate from i to j through u_i (v_j - v_i), and at r = 1e-60
    that difference is lost. But 1 / r = u' (-Q)^-1 v, and differentiating that solve, which
    never subtracts, gives the same number to the accuracy of r.
    """
    rate, law = -solution.value, (u * v).rounded()
    flat = problem.rates.apply(lambda r, d: where(abs(d) < problem.eps**0.45, r), rises).row_sums()
    needed = solution.ok & (rate > 0) & (problem.max(problem.own) <= 0) & ~problem.signed
    needed &= problem.max(law * flat) * problem.eps**0.3 > rate

    def sharpen(rises: Form) -> Form:
        def image(rates: Form) -> Array:
            balance = Balance.of_slack(problem.only(-problem.own, 1))
            return rates.solve(balance, (rate * v.rounded())[:, None])[0][:, 0]

        (slopes,) = jax.vjp(image, problem.rates)[1](u.rounded())

        def sharper(law_i: Array, _: None, rise: Array, slope: Array) -> Array:
            found = rate * slope / law_i
            return jnp.where(needed & (abs(found - rise) < problem.eps**0.5), found, rise)

        near = rises.map(sharper, law, None, slopes)
        return rises.apply(lambda rise, found: jnp.where(abs(rise) < 1e-3, found, rise), near)

    return if_any(needed, sharpen, rises)
