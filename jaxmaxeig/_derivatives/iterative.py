"""The same derivatives for forms that only multiply, by a Krylov solve."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import if_any
from .._core.krylov import bicgstab
from .._core.modes import broadcasting
from .._problem import Eigentriple, Problem, Rates, transposed

Linear = Callable[[Array], Array]


def differentiable(problem: Problem, triple: Eigentriple, with_left: bool) -> tuple[Any, ...]:
    return _pair(problem, triple)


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

    def correction(product: Linear, h: Array, side: Array, other: Array, image: Array) -> Array:
        """Solve (value - A) dv = image - d_value v, with the zero eigenvalue moved away."""

        def deflated(z: Array) -> Array:
            w = h * z
            moved = side * (other * w).sum() / (other * side).sum()
            return jnp.where(problem.states, ((value * w - product(w)) / size + moved) / h, z)

        rhs = problem.only((image - d_value * side) / size / h)
        return lax.custom_linear_solve(
            deflated, rhs, partial(solve_twice, h), partial(solve_twice, 1 / h)
        )

    dx = correction(problem.product, f, v, u, dv)
    dy = correction(lambda w: transposed(problem.product, w), g, u, v, du)
    return (value, x, y), (d_value, dx, dy)


def _image(problem: Problem, f: Array, x: Array, increments: Rates | None = None) -> Array:
    """A f x. A generator's rates multiply differences, which its increments hold exactly."""
    if increments is None:
        return problem.product(f * x)

    def flux(row: Any, column: Any, rate: Array, step: Array) -> Array:
        (f_i, x_i), (f_j, x_j) = row, column
        near = f_i * (x_j - x_i + step * x_j)
        return rate * jnp.where(abs(step) < 0.5, near, f_j * x_j - f_i * x_i)

    return problem.rates.map(flux, (f, x), (f, x), increments).row_sums() + problem.stored * f * x


def solve_twice(h: Array, product: Linear, rhs: Array) -> Array:
    """x, with each entry from the better of two solves: one for x, and one for h x.

    Near a reducible matrix an entry of 1e-20 may move by 1. Its x then drowns all the others.
    """
    x = _iterate(product, rhs)

    def again(x: Array) -> Array:
        w = _iterate(lambda w: h * product(w / h), h * rhs)
        return jnp.where(abs(w).max() / h < abs(x).max(), w / h, x)

    return if_any(abs(x).max() * h.max() > 1e3 * abs(h * x).max(), again, x)


def _iterate(product: Linear, rhs: Array) -> Array:
    size = abs(rhs).max()
    tolerance = jnp.finfo(rhs.dtype).eps ** 0.8
    scaled = rhs / jnp.where(size > 0, size, 1)
    x, _ = bicgstab(product, scaled, lambda _, residual: abs(residual).max() <= tolerance)
    solved = abs(product(x) - scaled).max() <= tolerance**0.6
    return jnp.where(solved, x * size, jnp.nan)
