"""The same derivatives for forms that only multiply, by a Krylov solve."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._krylov import bicgstab
from .._problem import Problem
from .anchor import Anchor

Linear = Callable[[Array], Array]


def right(problem: Problem, anchor: Anchor) -> tuple[Array, Array]:
    return _triple(problem, anchor)[:2]


def left(problem: Problem, anchor: Anchor) -> Array:
    return _triple(problem, anchor)[2]


@jax.custom_jvp
def _triple(problem: Problem, anchor: Anchor) -> tuple[Array, Array, Array]:
    return anchor.value, anchor.x, anchor.y


@_triple.defjvp
def _triple_jvp(primals: Any, tangents: Any) -> Any:
    problem, anchor = primals
    value, x, y = _triple(problem, anchor)
    f, g = anchor.f.rounded(), anchor.g.rounded()
    v, u = f * x, g * y

    def transposed(problem: Problem, w: Array) -> Array:
        return jax.linear_transpose(problem.product, w)(w)[0]

    dv = jax.jvp(lambda p: p.product(v), (problem,), tangents[:1])[1]
    du = jax.jvp(lambda p: transposed(p, u), (problem,), tangents[:1])[1]
    d_value = (u * dv).sum() / (u * v).sum()
    size = lax.stop_gradient(abs(value) + problem.max(abs(problem.diagonal)))

    def correction(product: Linear, frame: Array, own: Array, other: Array, image: Array) -> Array:
        """Solve (value - A) dv = image - d_value v, with the zero eigenvalue moved away."""

        def deflated(z: Array) -> Array:
            w = frame * z
            moved = own * (other * w).sum() / (other * own).sum()
            return jnp.where(problem.states, ((value * w - product(w)) / size + moved) / frame, z)

        rhs = problem.only((image - d_value * own) / size / frame)
        return lax.custom_linear_solve(deflated, rhs, _iterate, _iterate)

    dx = correction(problem.product, f, v, u, dv)
    dy = correction(lambda w: transposed(problem, w), g, u, v, du)
    return (value, x, y), (d_value, dx, dy)


def _iterate(product: Linear, rhs: Array) -> Array:
    size = abs(rhs).max()
    tolerance = jnp.finfo(rhs.dtype).eps ** 0.8
    scaled = rhs / jnp.where(size > 0, size, 1)
    x, _ = bicgstab(product, scaled, lambda _, residual: abs(residual).max() <= tolerance)
    solved = abs(product(x) - scaled).max() <= tolerance**0.6
    return jnp.where(solved, x * size, jnp.nan)
