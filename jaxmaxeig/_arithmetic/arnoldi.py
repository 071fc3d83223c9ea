"""Arnoldi's method for a dominant eigenvector. It only proposes: the caller checks the result."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._plumbing import any_member, control
from .arrays import index, paste, where
from .products import matmul, matvec, vecmat

LENGTH = 14
SQUARINGS = 40


class _State(NamedTuple):
    """The product takes each row of `basis` but the last to that column of H, in this basis."""

    basis: Array
    H: Array
    ritz: Array
    residual: Array
    going: Array
    size: Array


def arnoldi(product: Callable[[Array], Array], start: Array, wanted: Array) -> tuple[Array, Array]:
    """The dominant part of `start`, at some scale, and its relative residual.

    A member that is not `wanted` gets `start`, and none depends on the others.
    """
    eps, one = jnp.finfo(start.dtype).eps, jnp.ones_like(start[0])
    places = index(LENGTH + 1, start)

    def step(old: _State) -> _State:
        def orthogonalise(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            parts = matvec(old.basis, carry[0])
            return carry[0] - vecmat(parts, old.basis), carry[1] + parts

        j = old.size
        y, column = control.fori_loop(0, 2, orthogonalise, (product(old.basis[j]), 0 * old.ritz))
        norm = jnp.linalg.norm(y, axis=0)
        H = jnp.where(places[None] == j, jnp.where(places == j + 1, norm, column)[:, None], old.H)
        # One more product is known already, so the result is the image of the Ritz vector.
        ritz = matvec(H, _dominant(where(places[:, None] <= j, H)))
        ritz /= abs(ritz).max(0)
        better = old.going & jnp.isfinite(ritz).all(0)
        ritz, residual = where(better, (ritz, abs(ritz[j + 1])), (old.ritz, old.residual))
        basis = paste(old.basis, where(better & (norm > 0), y / norm)[None], j + 1)
        going = better & (residual > 4 * eps) & (j + 1 < LENGTH)
        return _State(basis, H, ritz, residual, going, j + 1)

    first = (places == 0) * one
    basis = first[:, None] * (start / jnp.linalg.norm(start, axis=0))
    empty = _State(basis, 0 * first[:, None] * first, first, one, wanted, jnp.zeros((), jnp.int32))
    end = control.while_loop(lambda state: any_member(state.going), step, empty)
    return vecmat(end.ritz, end.basis), end.residual


def _dominant(H: Array) -> Array:
    """The first column of a high power of H."""

    def square(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        old, count, going = carry
        # With a batch axis the product is one small kernel.
        power = matmul(old[..., None], old[..., None])[..., 0]
        power /= abs(power).max((0, 1))
        moved = abs(power - old).max((0, 1)) > jnp.finfo(H.dtype).eps ** 0.6
        return jnp.where(going, power, old), count + 1, going & moved & (count < SQUARINGS)

    start = H / abs(H).max((0, 1)), jnp.array(0), jnp.ones(H.shape[2:], bool)
    return control.while_loop(lambda carry: any_member(carry[-1]), square, start)[0][:, 0]
