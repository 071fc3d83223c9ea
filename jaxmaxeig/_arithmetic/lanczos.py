"""The greatest eigenvalue of a positive semidefinite operator, by Lanczos with thick restarts."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._plumbing import control
from .arrays import paste
from .products import matmul, matvec, vecmat

LENGTH, RESTARTS = 24, 500


class _State(NamedTuple):
    """The rows of `basis` are orthonormal or zero, and `images` has their products."""

    basis: Array
    images: Array
    direction: Array
    residual: Array
    restarts: Array
    going: Array


def lanczos(product: Callable[[Array], Array], start: Array, wanted: Array) -> tuple[Array, Array]:
    """For one matrix: the unit vector, and the number of restarts. The caller checks it."""
    length, eps = min(LENGTH, len(start)), jnp.finfo(start.dtype).eps
    kept = -(-length // 3)

    def extend(j: Array, old: _State) -> _State:
        once = old.direction - vecmat(matvec(old.basis, old.direction), old.basis)
        twice = once - vecmat(matvec(old.basis, once), old.basis)
        # If the second pass removes much, all that the first left was rounding.
        norm = jnp.linalg.norm(twice)
        new = jnp.where(2 * norm > jnp.linalg.norm(once), twice / norm, 0)
        image = product(new)
        basis, images = paste((old.basis, old.images), (new[None], image[None]), j)
        return old._replace(basis=basis, images=images, direction=image)

    def restart(old: _State) -> _State:
        full = control.fori_loop(kept, length, extend, old)
        values, vectors = jnp.linalg.eigh(matmul(full.basis, full.images.T))
        best = jnp.where(jnp.arange(length)[:, None] < kept, vectors.T[::-1], 0)
        basis, images = matmul(best, full.basis), matmul(best, full.images)
        direction = images[0] / values[-1] - basis[0]
        residual = jnp.linalg.norm(direction)
        stalled = (residual < eps**0.6) & (residual > old.residual * 0.95)
        going = (residual > 16 * eps) & ~stalled & (old.restarts < RESTARTS)
        return _State(basis, images, direction, residual, old.restarts + 1, going)

    empty, far = jnp.zeros((length, len(start)), start.dtype), jnp.full_like(start[0], jnp.inf)
    first = _State(empty, empty, start, far, jnp.zeros_like(far, jnp.int32), wanted)
    end = control.while_loop(
        lambda state: state.going, restart, control.fori_loop(0, kept, extend, first)
    )
    return end.basis[0], end.restarts
