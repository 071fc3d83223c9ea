"""Any simple eigenvalue that is known, as a differentiable function of its operator."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.control import varying
from .._core.modes import broadcasting
from .._core.products import Multiplier
from .._problem.rates import transposable
from .iterative import solve_twice


class Triple(NamedTuple):
    value: Array
    right: Array
    left: Array


@jax.custom_jvp
def simple(T: Any, known: Triple, weights: Array) -> Triple:
    """T has `matvec` and `vecmat`. The right vector is wanted after multiplying by `weights`."""
    return known


@simple.defjvp
@broadcasting()
def _jvp(primals: Any, tangents: Any) -> tuple[Triple, Triple]:
    T, _, weights = primals
    value, x, y = moved = simple(*primals)
    _, (dx, dy) = jax.jvp(lambda T: (T.matvec(x), T.vecmat(y)), (T,), tangents[:1])
    overlap = (y * x).sum()
    d_value = (y * dx).sum() / overlap
    size = lax.stop_gradient(abs(value) + (value == 0))

    def correction(product: Any, side: Array, other: Array, image: Array, h: Array) -> Array:
        def deflated(z: Array) -> Array:
            linear = transposable(product, z)
            return (value * z - linear) / size + side * ((other * z).sum() / overlap)

        solves: Any = partial(solve_twice, h), partial(solve_twice, 1 / h)
        solves = (_directly, _directly) if isinstance(T, Multiplier) else solves
        return lax.custom_linear_solve(deflated, (image - d_value * side) / size, *solves)

    dx = correction(T.matvec, x, y, dx, weights)
    return moved, Triple(d_value, dx, correction(T.vecmat, y, x, dy, jnp.ones_like(weights)))


def _directly(product: Callable[[Array], Array], b: Array) -> Array:
    eye = varying(jnp.eye(len(b), dtype=b.dtype), b)
    return jnp.linalg.solve(jax.vmap(product, 1, 1)(eye), b)
