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

from .._core import Wide
from .._core.arrays import where
from .._core.modes import broadcasting
from .._problem import Eigentriple, Factors, PivotRule, Problem, Rates, transposed


def differentiable(problem: Problem, triple: Eigentriple, with_left: bool) -> tuple[Any, ...]:
    return *right(problem, triple), left(problem, triple) if with_left else None


@jax.custom_jvp
def right(problem: Problem, triple: Eigentriple) -> tuple[Array, Array]:
    """The value, and x."""
    return triple.value, triple.x


@right.defjvp
@broadcasting()
def _right_jvp(primals: Any, tangents: Any) -> Any:
    (problem, triple), change = primals, tangents[0]
    value, x = right(problem, triple)
    y, weights = left(problem, triple), triple.g / triple.overlap
    overlap = (weights * triple.f).times(x * y).sum(0)
    steps = _increments(problem, triple)
    d_value = (y * _image(change, weights, triple.f, x, *steps)).sum(0) / overlap

    chain = _Chain.of(problem, triple)
    factors, phase = chain.rates.factor(PivotRule.of_slack(chain.slack)), chain.phase
    b = problem.only(_image(change, 1 / triple.f, triple.f, x, *steps) - d_value * x)
    dx = lax.custom_linear_solve(
        partial(chain.shifted, problem, value, triple.f),
        b,
        lambda _, b: phase * factors.solve(b / phase),
        lambda _, b: factors.solve_transposed(b * phase) / phase,
    )
    return (value, x), (d_value, dx)


@jax.custom_jvp
def left(problem: Problem, triple: Eigentriple) -> Array:
    """y."""
    return triple.y


@left.defjvp
@broadcasting()
def _left_jvp(primals: Any, tangents: Any) -> Any:
    """Differentiate the elimination itself: it never subtracts, so weak links keep their digits.

    That would cancel for a steep edge, along which v rises much. What the changes of those edges
    carry is solved for apart.
    """
    (problem, triple), change = primals, tangents[0]
    y, f, h, chain = left(*primals), triple.f, 1 / triple.g, _Chain.of(*primals)

    def by_edge(rates: Rates, gentle: Any, steep: Any) -> Rates:
        return rates.map(lambda i, j, r: jnp.where(j / i > 2, steep(r), gentle(r)), f, f)

    def inflow(steep: Rates, y: Array) -> Array:
        return transposed(steep.scaled(h).matvec, y)

    def factorised(rates: Rates, slack: Array) -> Factors:
        # The chain's own factors would give u v, which can underflow where u does not.
        pivots = rates.scaled(f).scaled(chain.phase).factor(PivotRule.of_slack(slack)).pivots
        return rates.scaled(h).factor(PivotRule.of_pivots(pivots))

    steep = by_edge(problem.rates, jnp.zeros_like, _moved)
    source = chain.killing * triple.y + inflow(steep, y)

    def by_elimination(problem: Problem) -> tuple[Array, Factors]:
        rates, stored = problem.rates, _moved(problem.stored)
        gentle = replace(problem, rates=by_edge(rates, _moved, jnp.zeros_like), stored=stored)
        steep = replace(problem, rates=by_edge(rates, jnp.zeros_like, _moved), stored=0 * stored)
        ratios = _image(gentle, 1 / f, f, chain.phase, *triple.increments) / chain.phase
        slack = problem.only(_moved(right(problem, triple)[0]) - ratios - steep.diagonal)
        factors = factorised(by_edge(rates, lambda r: r, lax.stop_gradient), chain.slack + slack)
        return factors.solve_transposed(source), lax.stop_gradient(factors)

    _, dy, factors = jax.jvp(by_elimination, (problem,), (change,), has_aux=True)
    rest = lax.custom_linear_solve(
        partial(transposed, partial(chain.shifted, problem, right(*primals)[0], h)),
        inflow(by_edge(change.rates, jnp.zeros_like, lambda r: r), y) + inflow(steep, dy),
        lambda _, b: factors.solve_transposed(b),
        lambda _, b: factors.solve(b),
    )
    return y, dy + rest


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


def _image(problem: Problem, weights: Wide, f: Wide, x: Array, *increments: Rates) -> Array:
    """weights * (A f x), with each product formed in `Wide` arithmetic."""
    fluxes = problem.rates.map(problem.flux, (weights, f, x), (f, x), *increments)
    return fluxes.row_sums() + (weights * f).times(problem.stored) * x


class _Chain(NamedTuple):
    """value - A after the H-transform by f * `phase`, as constant rates and slack. With `killing`
    at the ground state it is regular."""

    rates: Rates
    slack: Array
    killing: Array
    phase: Array

    @classmethod
    def of(cls, problem: Problem, triple: Eigentriple) -> Self:
        """Where v is not zero, the rows sum to zero by the eigenvalue equation."""
        problem, support = lax.stop_gradient(problem), triple.x != 0
        phase = jnp.where(support, triple.x, 1)
        rates = problem.rates.scaled(triple.f).scaled(phase)
        out, outside = rates.row_sums(), rates.matvec(where(~support, phase))
        slack = jnp.where(support, -outside, triple.value - problem.diagonal - out)
        killing = where(triple.ground, abs(out) + (out == 0))
        return cls(rates, problem.only(slack + killing, 1), killing, phase)

    def shifted(self, problem: Problem, value: Array, h: Wide, z: Array) -> Array:
        """The product with that regular matrix, as it moves, after the H-transform by h."""
        return problem.only((value + self.killing) * z - _image(problem, 1 / h, h, z))
