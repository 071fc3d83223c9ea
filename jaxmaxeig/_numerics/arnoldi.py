"""Arnoldi's method for a dominant eigenvector. It only proposes: the caller checks the result."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax import control
from .arrays import index, paste, where
from .products import matmul, matvec, vecmat
from .tolerances import Tolerances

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
    eps = jnp.finfo(start.dtype).eps
    one = jnp.ones_like(start[0])
    places = index(LENGTH + 1, start)

    def step(old: _State) -> _State:
        def orthogonalise(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            y, column = carry
            parts = matvec(old.basis, y)
            return y - vecmat(parts, old.basis), column + parts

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
    end = control.while_going(step, empty)
    return vecmat(end.ritz, end.basis), end.residual


class _Power(NamedTuple):
    matrix: Array
    squarings: Array
    going: Array


def _dominant(H: Array) -> Array:
    """The first column of a high power of H."""

    def square(old: _Power) -> _Power:
        # With a batch axis the product is one small kernel.
        power = matmul(old.matrix[..., None], old.matrix[..., None])[..., 0]
        power /= abs(power).max((0, 1))
        moved = abs(power - old.matrix).max((0, 1)) > Tolerances(H.dtype).ten_digits
        going = old.going & moved & (old.squarings < SQUARINGS)
        return _Power(jnp.where(old.going, power, old.matrix), old.squarings + 1, going)

    start = _Power(H / abs(H).max((0, 1)), jnp.array(0), jnp.ones(H.shape[2:], bool))
    return control.while_going(square, start).matrix[:, 0]
