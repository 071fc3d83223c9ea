"""BiCGSTAB with a stopping rule of the caller's.

JAX's own stops on the 2-norm of the residual and gives up at a breakdown. A positive solution
needs every entry of the residual small, and periodic graphs do break down.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax import control, if_any
from .arrays import index, where
from .products import full_precision


class _State(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    shadow: Array
    rho: Array
    steps: Array


def dot(x: Array, y: Array) -> Array:
    return jnp.vecdot(x, y, axis=0, precision=full_precision(x))


def bicgstab(
    product: Callable[[Array], Array], rhs: Array, enough: Callable[[Array, Array], Array]
) -> tuple[Array, Array]:
    """x with product(x) = rhs, and whether `enough(x, residual)` came to hold."""
    limit = min(10 * len(rhs), 20_000)
    eps = jnp.finfo(rhs.dtype).eps
    ripple = 1 + jnp.cos(index(len(rhs), rhs).astype(rhs.dtype) ** 1.5) / 2

    def at_origin(x: Array, residual: Array, steps: Array) -> _State:
        # A shadow with no symmetry of the graph's cannot be orthogonal to the residual by design.
        shadow = residual * ripple
        return _State(x, residual, residual, shadow, dot(shadow, residual), steps)

    def step(old: _State) -> _State:
        image = product(old.direction)
        alpha = old.rho / dot(old.shadow, image)
        half = old.residual - alpha * image
        turned = product(half)
        along, length = dot(turned, half), dot(turned, turned)
        # A floor on omega keeps rho accurate on complex spectra.
        floor = 0.7 * jnp.sqrt(dot(half, half) / length)
        omega = jnp.where(along < 0, -1, 1) * jnp.maximum(abs(along) / length, floor)
        omega = jnp.where(length > 0, omega, 0)
        residual = half - omega * turned
        rho = dot(old.shadow, residual)
        beta = rho / old.rho * alpha / omega
        x = old.x + alpha * old.direction + omega * half
        direction = residual + beta * (old.direction - omega * image)
        new = _State(x, residual, direction, old.shadow, rho, old.steps + 1)
        broken = ~(abs(rho) > eps * abs(old.rho)) | ~jnp.isfinite(beta)
        broken = broken & going(old) if broken.ndim else broken
        return if_any(broken, lambda new: where(broken, restart(new, old), new), new)

    def restart(new: _State, old: _State) -> _State:
        x = jnp.where(jnp.isfinite(new.rho), new.x, old.x)
        return at_origin(x, rhs - product(x), new.steps + limit // 50)

    def going(state: _State) -> Array:
        unsolved = ~enough(state.x, state.residual) & jnp.isfinite(state.rho)
        return unsolved & (state.steps < limit)

    zeros = jnp.zeros_like(rhs)
    end = control.while_each(going, step, at_origin(zeros, rhs, zeros[0].astype(jnp.int32)))
    return end.x, enough(end.x, end.residual)
