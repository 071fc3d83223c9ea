"""The eigenpair as a differentiable function of the matrix, at a solution that is known.

In the frames of the anchor, d value = u' dA v / u'v, and (value - A) dv = (dA - d value) v. The
rules are written in terms of the functions that they differentiate, so every order works. A
solve whose result nobody uses is never run.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._forms.base import Balance, Form
from .._problem import Problem
from .._wide import Wide, full_like, where
from .anchor import Anchor, plain_rises, sharp_rises


@jax.custom_jvp
def right(problem: Problem, anchor: Anchor) -> tuple[Array, Array]:
    """The value, and x."""
    return anchor.value, anchor.x


@right.defjvp
def _right_jvp(primals: Any, tangents: Any) -> Any:
    (problem, anchor), change = primals, tangents[0]
    value, x = right(problem, anchor)
    y, weights = left(problem, anchor), anchor.g / anchor.overlap
    d_value = (y * _action(problem, change, anchor, weights, x)).sum(0) / (
        weights * anchor.f
    ).times(x * y).sum(0)

    chain, slack, phase = _drained_chain(problem, anchor, value, x)
    rhs = _action(problem, change, anchor, full_like(anchor.f, 1) / anchor.f, x) - d_value * x
    return (value, x), (d_value, phase * _solve(chain, slack, problem.only(rhs / phase)))


@jax.custom_jvp
def left(problem: Problem, anchor: Anchor) -> Array:
    """y."""
    return anchor.y


@left.defjvp
def _left_jvp(primals: Any, tangents: Any) -> Any:
    """Differentiate the elimination itself: it never subtracts, so weak links keep their digits."""
    anchor = primals[1]

    def by_elimination(problem: Problem) -> Array:
        chain, slack, _ = _drained_chain(problem, anchor, *right(problem, anchor))
        _, pivots = chain.solve(Balance.of_slack(slack), slack[:, None][:, :0])
        feed = where(anchor.pin, _drain(chain) * anchor.y)
        return problem.rates.T.scaled(anchor.g).solve(Balance.of_pivots(pivots), feed[:, None])[0][
            :, 0
        ]

    return left(*primals), jax.jvp(by_elimination, primals[:1], tangents[:1])[1]


@jax.custom_jvp
def _rises(problem: Problem, anchor: Anchor) -> Form | None:
    return anchor.rises


@_rises.defjvp
def _rises_jvp(primals: Any, tangents: Any) -> Any:
    anchor = primals[1]

    def measured(problem: Problem) -> Form:
        value, x = right(problem, anchor)
        rises = plain_rises(problem, anchor.f, jnp.where(anchor.x != 0, x, 1))
        if problem.complex:
            return rises
        weights = where(anchor.sharp, anchor.g / anchor.overlap)
        v, u = anchor.f.times(x), weights.times(left(problem, anchor))
        return sharp_rises(problem, rises, -value, v, u, anchor.sharp)

    return _rises(*primals), jax.jvp(measured, primals[:1], tangents[:1])[1]


def _action(problem: Problem, change: Problem, anchor: Anchor, weights: Wide, x: Array) -> Array:
    """weights * (dA v), with each product formed in `Wide` arithmetic."""

    def edge(row: Any, column: Any, rate: Array, rise: Array | None = None) -> Array:
        (weight, f_i, x_i), (f_j, x_j) = row, column
        flow = (weight * f_j).times(rate) * x_j
        if rise is None:
            return flow
        # A generator's rate also lowers the diagonal.
        stay, near = (weight * f_i).times(rate) * x_i, (abs(rise) < 0.5) & (x_i * x_j != 0)
        return jnp.where(near, stay * rise, flow - stay)

    rises = (_rises(problem, anchor),) if problem.generator else ()
    edges = change.rates.map(edge, (weights, anchor.f, x), (anchor.f, x), *rises)
    return edges.row_sums() + (weights * anchor.f).times(change.own) * x


def _drain(chain: Form) -> Array:
    out = abs(lax.stop_gradient(chain.row_sums()))
    return out + (out == 0)


def _drained_chain(
    problem: Problem, anchor: Anchor, value: Array, x: Array
) -> tuple[Form, Array, Array]:
    """value - A in the frame of v, as rates and slack; draining it at the pin makes it regular.

    Where v is not zero, the rows sum to zero by the eigenvalue equation, with no subtraction.
    """
    support = anchor.x != 0
    phase = jnp.where(support, x, 1)
    chain = problem.rates.scaled(anchor.f).scaled(phase)
    inside = chain.matvec(where(~support, x - 1))
    slack = jnp.where(support, inside, value - problem.diagonal - chain.row_sums())
    return chain, problem.only(slack + where(anchor.pin, _drain(chain)), 1), phase


def _solve(chain: Form, slack: Array, rhs: Array) -> Array:
    def product(z: Array) -> Array:
        return slack * z + chain.map(lambda z_i, z_j, r: r * (z_i - z_j), z, z).row_sums()

    def by(solver: Callable[..., Any], _: Any, b: Array) -> Array:
        return solver(Balance.of_slack(slack), b[:, None])[0][:, 0]

    solvers = (functools.partial(by, solver) for solver in (chain.solve, chain.solve_transposed))
    return lax.custom_linear_solve(product, rhs, *solvers)
