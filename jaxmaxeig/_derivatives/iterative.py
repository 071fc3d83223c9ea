"""The same derivatives for forms that only multiply, by a Krylov solve."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.modes import broadcasting
from .._problem import Eigentriple, Problem, Rates, transposed
from .._problem.rates import Linear
from .deflation import by_krylov, deflated, vector_change


def differentiable(problem: Problem, triple: Eigentriple, with_left: bool) -> tuple[Any, ...]:
    value, x, y = _pair(problem, triple)
    return value, x, y if with_left else None


@jax.custom_jvp
def _pair(problem: Problem, triple: Eigentriple) -> tuple[Array, Array, Array]:
    return triple.value, triple.x, triple.y


@_pair.defjvp
@broadcasting()
def _jvp(primals: Any, tangents: Any) -> Any:
    problem, triple = primals
    value, x, y = _pair(problem, triple)
    f, g = triple.f.rounded(), triple.g.rounded()
    v, u = f * x, g * y

    dv = jax.jvp(lambda p: _image(p, f, x, *triple.increments), (problem,), tangents[:1])[1]
    du = jax.jvp(lambda p: transposed(p.product, u), (problem,), tangents[:1])[1]
    d_value = (u * dv).sum() / (u * v).sum()
    size = lax.stop_gradient(abs(value) + problem.max(abs(problem.diagonal)))

    def transformed(product: Linear, h: Array) -> Linear:
        """After the H-transform by h. A masked state stands alone."""
        return lambda z: jnp.where(problem.states, product(h * z) / h, (value - size) * z)

    def change(A: Linear, At: Linear, h: Array, side: Array, other: Array, image: Array) -> Array:
        solve, solve_transposed = by_krylov(h)
        adjoint = deflated(transformed(At, 1 / h), value, size, other * h, side)
        solves = solve, lambda _, b: solve_transposed(adjoint, b)
        b = problem.masked(image / h - d_value * side)
        return vector_change(transformed(A, h), value, size, side, other * h, b, solves)

    left_product = problem.rates.transposed_product(problem.diagonal)
    dx = change(problem.product, left_product, f, x, u, dv)
    dy = change(left_product, problem.product, g, y, v, du)
    return (value, x, y), (d_value, dx, dy)


def _image(problem: Problem, f: Array, x: Array, increments: Rates | None = None) -> Array:
    """A f x. A generator's rates multiply differences, which its increments hold exactly."""
    if increments is None:
        return problem.product(f * x)

    def flux(row: Any, column: Any, rate: Array, step: Array) -> Array:
        f_i, x_i = row
        f_j, x_j = column
        near = f_i * (x_j - x_i + step * x_j)
        return rate * jnp.where(abs(step) < 0.5, near, f_j * x_j - f_i * x_i)

    return problem.rates.map(flux, (f, x), (f, x), increments).row_sums() + problem.stored * f * x
