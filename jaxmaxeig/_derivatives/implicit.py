"""The eigenpair as a differentiable function of the matrix, at a solution that is known.

The value changes by u' dA v / u'v, and the vector by (value - A) dv = (dA - d value) v. The
rules are written in terms of the functions that they differentiate, so every order works. A
solve whose result nobody uses is never run.

Each solve is H-transformed by the known vector, which stays fixed. Near a reducible matrix an
entry of 1e-20 may move by 1, and a transform that moved with it would cancel that many digits.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.dtypes import float0

from .._jax.modes import broadcasting
from .._numerics import Wide
from .._numerics.arrays import where
from .._problem import Eigentriple, Factors, PivotRule, Problem, Rates, transposed
from .._problem.rates import Linear, transposable
from .tangents import with_tangent


def differentiable(problem: Problem, triple: Eigentriple, with_left: bool) -> tuple[Any, ...]:
    return *right(problem, triple), left(problem, triple) if with_left else None


@jax.custom_jvp
def right(problem: Problem, triple: Eigentriple) -> tuple[Array, Array]:
    """The value, and x."""
    return triple.value, triple.x


@right.defjvp
@broadcasting()
def _right_jvp(primals: Any, tangents: Any) -> Any:
    problem, triple = primals
    change = tangent_of(problem, tangents[0])
    steps = _increments(problem, triple)
    value, x = right(problem, triple)
    d_value = value_change(change, triple, x, left(problem, triple), *steps)

    M = _Shifted.of(problem, triple)
    steep = M.steep.scaled(triple.f).scaled(M.phase)
    b = problem.masked(image(change, 1 / triple.f, triple.f, x, *steps) - d_value * x)
    dx = M.phase * _solve(M.factors.solve, steep.matvec, b / M.phase)
    return (value, x), (d_value, dx)


def tangent_of(problem: Problem, tangents: Problem) -> Problem:
    """dA as a matrix. Indices have no tangents, and stay as they are."""
    return jax.tree.map(lambda x, dx: x if dx.dtype == float0 else dx, problem, tangents)


def value_change(change: Problem, triple: Eigentriple, x: Array, y: Array, *steps: Rates) -> Array:
    """u' dA v / u'v."""
    weights = triple.g / triple.overlap
    overlap = (weights * triple.f).times(x * y).sum(0)
    return (y * image(change, weights, triple.f, x, *steps)).sum(0) / overlap


@jax.custom_jvp
def left(problem: Problem, triple: Eigentriple) -> Array:
    """y."""
    return triple.y


@left.defjvp
@broadcasting()
def _left_jvp(primals: Any, tangents: Any) -> Any:
    triple = primals[1]

    def y(problem: Problem) -> Array:
        M = _Shifted.of(problem, triple)
        h = 1 / triple.g
        inflow = partial(transposed, M.steep.scaled(h).matvec)
        inverse, is_stable = _transposed_inverse(problem, triple, M)
        found = _solve(inverse, inflow, M.killing * triple.y)
        # What spoils the derivative spoils y itself as much.
        agrees = problem.all(abs(found - triple.y) < problem.rounding.vector_tolerance)
        return with_tangent(found, found, is_stable | agrees)

    return left(*primals), jax.jvp(y, primals[:1], tangents[:1])[1]


def _transposed_inverse(
    problem: Problem, triple: Eigentriple, M: "_Shifted"
) -> tuple[Linear, Array]:
    """After the H-transform by 1 / g, and whether it is stable.

    M's own factors work on u v. Only if that underflows where u does not is M eliminated again,
    with the same pivots.
    """
    least = problem.rounding.tiny**0.97
    weights = problem.relative(triple.f * triple.g)
    fits = problem.all((weights >= least) | (problem.relative(triple.g) < 256 * least))
    weights = jnp.where(fits, jnp.maximum(weights, least), 1) * M.phase
    rates = M.rates.apply(lambda r: where(~fits, r)).scaled(1 / triple.g)
    again = rates.factor(PivotRule.of_pivots(M.factors.pivots))

    def inverse(b: Array) -> Array:
        own = M.factors.solve_transposed(where(fits, weights * b)) / weights
        return own + again.solve_transposed(where(~fits, b))

    return inverse, fits


def _solve(inverse: Linear, steep: Linear, b: Array) -> Array:
    """(M - S)^-1 b, given the inverse of M, and an S that is zero but has derivatives."""

    def same(_: Linear, z: Array) -> Array:
        return z

    linear = jax.jit(partial(transposable, inverse))
    return lax.custom_linear_solve(lambda z: z - linear(steep(z)), linear(b), same, same)


def _moved(x: Array) -> Array:
    """Zero, with the derivatives of x."""
    return x - lax.stop_gradient(x)


@jax.custom_jvp
def _increments(problem: Problem, triple: Eigentriple) -> tuple[Rates, ...]:
    return triple.increments


@_increments.defjvp
@broadcasting()
def _increments_jvp(primals: Any, tangents: Any) -> Any:
    triple = primals[1]

    def measured(problem: Problem) -> tuple[Rates, ...]:
        value, x = right(problem, triple)
        return problem.increments(replace(triple, value=value, x=x, y=left(problem, triple)))

    if not triple.increments:
        return (), ()
    return _increments(*primals), jax.jvp(measured, primals[:1], tangents[:1])[1]


def image(problem: Problem, weights: Wide, f: Wide, x: Array, *increments: Rates) -> Array:
    """weights * (A f x), with each product formed in `Wide` arithmetic."""
    fluxes = problem.rates.map(problem.flux, (weights, f, x), (f, x), *increments)
    return fluxes.row_sums() + (weights * f).times(problem.stored) * x


class _Shifted(NamedTuple):
    """value - A, made regular by `killing` at the ground state, as a function of the matrix.

    Its `factors` are those after the H-transform by f * `phase`. Their elimination never
    subtracts, so differentiating it keeps the digits of weak links. But it would cancel for an
    edge along which v rises much. Such an edge is constant in `rates`, and moves in `steep`.
    """

    rates: Rates
    steep: Rates
    factors: Factors
    killing: Array
    phase: Array

    @classmethod
    def of(cls, problem: Problem, triple: Eigentriple) -> Self:
        f = triple.f
        support = triple.x != 0
        known = lax.stop_gradient(problem)
        phase = jnp.where(support, triple.x, 1)

        def by_edge(gentle: Any, steep: Any) -> Rates:
            return problem.rates.map(
                lambda i, j, r: jnp.where(j / i > 2, steep(r), gentle(r)), f, f
            )

        # Where v is not zero, the rows sum to zero by the eigenvalue equation.
        rates = by_edge(lambda r: r, lax.stop_gradient)
        chain = rates.scaled(f).scaled(phase)
        out, outside = lax.stop_gradient((chain.row_sums(), chain.matvec(where(~support, phase))))
        slack = jnp.where(support, -outside, triple.value - known.diagonal - out)
        # A weak killing would magnify the rounding of a right-hand side.
        fastest = problem.max(abs(out) + abs(slack))
        killing = where(triple.ground, fastest + (fastest == 0))

        stored = _moved(problem.stored)
        gentle = replace(problem, rates=by_edge(_moved, jnp.zeros_like), stored=stored)
        steep = replace(problem, rates=by_edge(jnp.zeros_like, _moved), stored=0 * stored)
        ratios = image(gentle, 1 / f, f, phase, *triple.increments) / phase
        slack += killing + (_moved(right(problem, triple)[0]) - ratios - steep.diagonal)
        factors = chain.factor(problem.with_slack(slack))
        return cls(rates, steep.rates, factors, killing, phase)
