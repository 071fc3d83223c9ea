"""The same derivatives from one factorisation, which serves both vectors and every order.

The H-transform by v makes a Markov chain of the matrix, and killing that at its likeliest state
makes value - A regular. These solves have both signs, so they lose as many digits as the chain
needs jumps to reach that ground. Where those are too many, implicit.py differentiates the
elimination instead, which costs some thirty factorisations.
"""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax import pytree
from .._jax.modes import broadcasting
from .._numerics import Wide
from .._numerics.arrays import where
from .._problem import Eigentriple, Factors, Problem, Rates, transposed
from .implicit import image, tangent_of, value_change


@pytree
class _Chain:
    """Its unit of time is 1 / `fastest`. `out` is the rate of leaving each state, the `killing`
    included. Without that killing, its stationary distribution is `weights` times x y."""

    factors: Factors
    fastest: Array
    killing: Array
    out: Array
    weights: Wide

    @classmethod
    def of(cls, problem: Problem, triple: Eigentriple) -> Self:
        rates = problem.rates.scaled(triple.f)
        killing = where(triple.ground, problem.ones)
        out = rates.row_sums()
        fastest = problem.max(out)
        fastest += fastest == 0
        rule = problem.with_slack(killing)
        factors = rates.apply(lambda r: r / fastest).factor(rule)
        weights = triple.f * triple.g / triple.overlap
        return cls(factors, fastest, killing, problem.masked(out / fastest + killing), weights)


def tested(problem: Problem, triple: Eigentriple) -> Eigentriple:
    """With `mixes` for the members that this rule suits. Their increments need no other help."""
    chain = _Chain.of(problem, triple)
    mixes = problem.all(triple.x == 1) & _has_few_jumps(problem, triple, chain)
    if problem.exact_products:
        return replace(triple, mixes=mixes)
    steps, finite = _accurate_increments(problem, triple, chain, mixes & triple.refined)
    refined = triple.refined & ~(mixes & finite)
    return replace(triple, mixes=mixes, refined=refined, increments=(steps,))


def _has_few_jumps(problem: Problem, triple: Eigentriple, chain: _Chain) -> Array:
    """To the ground, forward in time and backward, wherever the left vector has its digits."""
    rounding = problem.rounding
    weights = chain.weights.rounded()
    most = 1 / rounding.seven_digits
    least = rounding.tiny**0.92
    flux = weights * chain.out
    moderate = problem.min(triple.f.rounded()) > rounding.safe_min
    faded = moderate & (triple.g.rounded() < rounding.tiny**0.85)
    backward = chain.factors.solve_transposed(flux * triple.y) * triple.y / weights
    in_range = (least < flux) & (weights < 1 / least)
    return problem.all(
        (chain.factors.solve(chain.out) < most) & (faded | in_range & (backward < most))
    )


def _accurate_increments(
    problem: Problem, triple: Eigentriple, chain: _Chain, wanted: Array
) -> tuple[Rates, Array]:
    """A generator takes the constant 1 to its row sums. So one solve gives 1 / v less its value
    at the ground, with all its digits however nearly constant v is."""
    source = (1 / triple.f).times((triple.value - problem.stored) / chain.fastest)
    rise = chain.factors.solve(problem.masked(source))

    def better(rise_i: Array, column: tuple[Array, Wide], step: Array) -> Array:
        rise_j, v_j = column
        found = v_j.times(rise_i - rise_j)
        near = abs(v_j.times(rise_j)) < 1e-3
        return jnp.where(
            wanted & near & (abs(found - step) < problem.rounding.eight_digits), found, step
        )

    (steps,) = triple.increments
    return steps.map(better, rise, (rise, triple.f)), problem.all(jnp.isfinite(rise))


def differentiable(problem: Problem, triple: Eigentriple, with_left: bool) -> tuple[Any, ...]:
    value, x, y = _pair(problem, triple, _Chain.of(lax.stop_gradient(problem), triple))
    return value, x, y if with_left else None


@jax.custom_jvp
def _pair(problem: Problem, triple: Eigentriple, chain: _Chain) -> tuple[Array, Array, Array]:
    return triple.value, triple.x, triple.y


@_pair.defjvp
@broadcasting()
def _jvp(primals: Any, tangents: Any) -> Any:
    problem, triple, chain = primals
    f = primals[1].f
    change = tangent_of(problem, tangents[0])
    value, x, y = _pair(*primals)
    steps = tuple(_moved(increments, problem.masked(x, 1)) for increments in triple.increments)
    d_value = value_change(change, triple, x, y, *steps)

    weights = chain.weights.rounded()
    per_jump = 1 / (f * chain.fastest)
    d_shift = d_value / chain.fastest
    right = image(change, per_jump, f, x, *steps) - d_shift * x
    left = (
        transposed(partial(image, change, chain.weights * per_jump, f), y) - d_shift * weights * y
    )

    def shifted(z: Array) -> Array:
        moved = (value / chain.fastest + chain.killing) * z - image(problem, per_jump, f, z)
        return jnp.where(problem.states, moved, z)

    solves = (lambda _, b: chain.factors.solve(b)), (lambda _, b: chain.factors.solve_transposed(b))
    dx = lax.custom_linear_solve(shifted, problem.masked(right), *solves)
    d_pi = lax.custom_linear_solve(
        partial(transposed, shifted), problem.masked(left), *solves[::-1]
    )
    dy = d_pi * where(weights > problem.rounding.tiny**0.96, 1 / weights)
    return (value, x, y), (d_value, dx, dy)


def _moved(increments: Rates, x: Array) -> Rates:
    """Those of f x, given those of f."""
    return increments.map(lambda x_i, x_j, step: (x_j - x_i + step * x_j) / x_i, x, x)
