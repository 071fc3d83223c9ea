"""Several eigenvalues of an operator, by a block Arnoldi method with thick restarts.

A block of p vectors finds up to p copies of a repeated eigenvalue. It only proposes: the caller
ranks the Ritz values, says when they will do, and checks the result.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from .._jax import control
from .._numerics.arrays import cut, pad, paste, where
from .._numerics.products import full_precision, matmul
from .eig import eig
from .real_form import argsort, partners

# The basis has at least so many blocks, and so many vectors. A restart keeps half of it.
BLOCKS, VECTORS = 6, 48
TILE = 256


class Ritz(NamedTuple):
    """The values that a restart keeps, the best first. Where none is left, it is not `found`."""

    values: Array
    residuals: Array
    found: Array
    symmetric: Array
    restarts: Array

    @classmethod
    def none(cls, start: Array) -> Self:
        zeros = jnp.zeros(_blocks(start.shape[1]) * start.shape[1] // 2, start.dtype)
        return cls(zeros + 0j, zeros, zeros > 0, jnp.array(False), jnp.int32(0))


class _Space(NamedTuple):
    """The product takes each column of `basis` but the last p to that column of H, in this basis.
    The columns that are `live` are orthonormal, and the others are zero."""

    basis: Array
    live: Array
    H: Array


class _State(NamedTuple):
    """The kept Ritz `vectors` are held in the basis of the `space`."""

    space: _Space
    vectors: Array
    ritz: Ritz
    verdict: Any
    going: Array


def block_krylov(
    product: Callable[[Array], Array],
    start: Array,
    rank: Callable[[Array], Array],
    judge: Callable[[Ritz], Any],
    verdict: Any,
    tolerance: Array,
) -> tuple[Ritz, Any, Array]:
    """The Ritz values, their verdict, and the real form of as many vectors as `start` has columns.

    It restarts while the `judge` gives a verdict that is `going`, of the same shape as this one.
    The operator passes for symmetric if it is so but for the rounding of `tolerance`.
    """
    n, p = start.shape
    blocks = _blocks(p)
    size = blocks * p
    kept = blocks * p // 2

    def extend(j: Array, old: _Space) -> _Space:
        """Block -1 stands for the start. Its columns of H are written over in the next turn."""
        image = control.cond(j < 0, lambda: start, lambda: product(cut(old.basis, j * p, p, 1)[:n]))
        new, along, across = _orthonormalised(_tiled(image), old.basis)
        return _Space(
            lax.dynamic_update_slice_in_dim(old.basis, new, (j + 1) * p, 1),
            paste(old.live, across.any(1), (j + 1) * p),
            lax.dynamic_update_slice_in_dim(old.H, paste(along, across, (j + 1) * p), j * p, 1),
        )

    def restart(old: _State, space: _Space) -> _Space:
        # Half of a conjugate pair spans no invariant space.
        stays = old.ritz.found & ((jnp.arange(kept) < kept - 1) | (old.ritz.values.imag <= 0))
        Q = where(stays, jnp.linalg.qr(where(stays, old.vectors))[0])
        basis, live, H = space
        change = block_diag(Q, jnp.eye(p, dtype=Q.dtype))
        return _Space(
            pad(matmul(basis, change), 0, size - kept, 1),
            pad(jnp.concatenate([stays, live[size:]]), 0, size - kept),
            jnp.pad(matmul(change.T, matmul(H, Q)), (0, size - kept)),
        )

    def cycle(old: _State) -> _State:
        at_origin = old.ritz.restarts == 0
        space = control.in_place_if(~at_origin, partial(restart, old), old.space)
        space = control.fori_loop(jnp.where(at_origin, -1, blocks // 2), blocks, extend, space)
        values, S, found, symmetric = _ranked(space.H[:size], space.live[:size], rank, tolerance)
        values = values[:kept]
        S = S[:, :kept]
        found = found[:kept]
        rest = (matmul(space.H[size:], S) ** 2).sum(0)
        length = (S**2).sum(0)
        residuals = jnp.sqrt((rest + partners(rest, values)) / (length + partners(length, values)))
        ritz = Ritz(values, residuals, found, symmetric, old.ritz.restarts + 1)
        verdict = judge(ritz)
        return _State(space, S, ritz, verdict, verdict.going & jnp.isfinite(space.H).all())

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, start.dtype)

    space = _Space(_tiled(zeros(n, size + p)), zeros(size + p) > 0, zeros(size + p, size))
    first = _State(space, zeros(size, kept), Ritz.none(start), verdict, jnp.array(True))
    end = control.while_going(cycle, first)
    return end.ritz, end.verdict, matmul(end.space.basis, pad(end.vectors[:, :p], 0, p))[:n]


def _tiled(x: Array) -> Array:
    return pad(x, 0, -len(x) % TILE)


def _inner(x: Array, y: Array) -> Array:
    """x'y, tile by tile. A CPU shares out the tiles, but not one long sum."""
    x, y = (columns.reshape(-1, TILE, columns.shape[1]) for columns in (x, y))
    by_tile = jnp.einsum("tim,tip->tmp", x, y, precision=full_precision(x))
    return lax.optimization_barrier(by_tile).sum(0)


def _blocks(p: int) -> int:
    return max(BLOCKS, 2 * -(-VECTORS // (2 * p)))


def _ranked(
    H: Array, live: Array, rank: Callable[[Array], Array], tolerance: Array
) -> tuple[Array, ...]:
    norm = abs(H).max()
    symmetric = abs(H - H.T).max() <= 1024 * jnp.finfo(H.dtype).eps * jnp.maximum(norm, tolerance)
    # This sets the columns that are zero apart from every true eigenvalue.
    H -= jnp.diag(where(~live, 2 * abs(H).sum(1).max() + (norm == 0)))
    # LAPACK would balance the tiny entries of what has converged, and so spoil the vectors.
    mirror = jnp.eye(len(H), dtype=H.dtype) - 2 / len(H)
    values, S, _ = eig(matmul(mirror, matmul(H, mirror)), symmetric, left=False)
    S = matmul(mirror, S)
    found = where(live[:, None], S**2).sum(0) > where(~live[:, None], S**2).sum(0)
    order = argsort(jnp.where(found, rank(values), jnp.inf), values)
    return values[order], S[:, order], found[order], symmetric


def _orthonormalised(block: Array, basis: Array) -> tuple[Array, Array, Array]:
    """New columns, such that block = basis @ along + new @ across, with `along` and `across`.

    Each of two passes uses the eigenvectors of the Gram matrix (Stathopoulos and Wu). If the second
    removes much of a column, then all that the first left of it was rounding, and it becomes zero.
    """
    eps = jnp.finfo(block.dtype).eps
    p = block.shape[1]

    def once(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        old, along, across = carry
        parts = _inner(basis, old)
        rest = old - matmul(basis, parts)
        gram = _inner(rest, rest)
        useful = jnp.diagonal(gram) > where(turn > 0, (parts**2).sum(0))
        lengths = jnp.sqrt(where(useful, jnp.diagonal(gram)))
        scales = where(useful, 1 / lengths)
        weights, U = jnp.linalg.eigh(gram * scales * scales[:, None])
        roots = jnp.sqrt(jnp.maximum(weights, eps))
        stays = (turn == 0) | (weights > 2.0**-10)
        new = matmul(rest, where(stays, U * scales[:, None] / roots))
        back = where(stays, U * lengths[:, None] * roots).T
        return new, along + matmul(parts, across), matmul(back, across)

    start = block, jnp.zeros((basis.shape[1], p), block.dtype), jnp.eye(p, dtype=block.dtype)
    return control.fori_loop(0, 2, once, start)
