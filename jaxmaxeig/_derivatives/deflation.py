"""How the vector of a simple eigenvalue moves, from products with its operator alone."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax import if_any
from .._jax.batching import any_in_vmap
from .._jax.control import varying
from .._numerics.krylov import bicgstab
from .._numerics.tolerances import Tolerances
from .._problem.rates import Linear

Solve = Callable[[Linear, Array], Array]
# For a system, and for its transpose.
Solves = tuple[Solve, Solve]


def vector_change(
    product: Linear, value: Array, size: Array, x: Array, y: Array, b: Array, solves: Solves
) -> Array:
    """dx with (value - T) dx = b and y'dx = 0, for the right and left vectors x and y of T."""
    return lax.custom_linear_solve(deflated(product, value, size, x, y), b / size, *solves)


def deflated(product: Linear, value: Array, size: Array, x: Array, y: Array) -> Linear:
    """(value - T) / size. Adding x y' moves its zero eigenvalue to 1, among the others."""
    return lambda z: (value * z - product(z)) / size + x * ((y * z).sum() / (y * x).sum())


def by_krylov(h: Array) -> Solves:
    """For a solution that is wanted as it is, and also after multiplying by h."""
    return partial(_for_both, h), partial(_for_both, 1 / h)


def directly(product: Linear, b: Array) -> Array:
    eye = varying(jnp.eye(len(b), dtype=b.dtype), b)
    return jnp.linalg.solve(jax.vmap(product, 1, 1)(eye), b)


def _for_both(h: Array, product: Linear, rhs: Array) -> Array:
    """x, with each entry from the better of two solves: one for x, and one for h x.

    Near a reducible matrix an entry of 1e-20 may move by 1. Its x then drowns all the others.
    """
    x = by_bicgstab(product, rhs)
    drowned = abs(x).max() * h.max() > 1e3 * abs(h * x).max()

    def again(x: Array) -> Array:
        w = by_bicgstab(lambda w: h * product(w / h), h * rhs)
        return jnp.where(drowned & (abs(w).max() / h < abs(x).max()), w / h, x)

    return if_any(any_in_vmap(drowned), again, x)


def by_bicgstab(product: Linear, rhs: Array) -> Array:
    if jnp.iscomplexobj(rhs):
        return _joined(by_bicgstab(lambda x: _split(product(_joined(x))), _split(rhs)))
    size = abs(rhs).max()
    tolerance = Tolerances(rhs.dtype).twelve_digits / 4
    scaled = rhs / jnp.where(size > 0, size, 1)
    x, _ = bicgstab(product, scaled, lambda _, residual: abs(residual).max() <= tolerance)
    solved = abs(product(x) - scaled).max() <= tolerance**0.6
    return jnp.where(solved, x * size, jnp.nan)


def _split(z: Array) -> Array:
    return jnp.concatenate([z.real, z.imag])


def _joined(x: Array) -> Array:
    return lax.complex(*jnp.split(x, 2))
