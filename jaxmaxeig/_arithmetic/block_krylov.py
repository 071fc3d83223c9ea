"""Several eigenvalues of an operator, by a block Arnoldi method with thick restarts.

A block of p vectors finds up to p copies of a repeated eigenvalue. It only proposes: the caller
ranks the Ritz values, says when they will do, and checks the result.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from .._plumbing import control
from .arrays import cut, paste, where
from .eig import eig
from .products import matmul
from .real_form import partners

# The basis has at least so many blocks, and so many vectors. A restart keeps half of it.
BLOCKS, VECTORS = 6, 48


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


class _State(NamedTuple):
    """The product takes each row of `basis` but the last p to that column of H, in this basis.
    The rows are orthonormal or zero. The leading `vectors` are held in that basis too."""

    basis: Array
    H: Array
    vectors: Array
    ritz: Ritz
    going: Array


def block_krylov(
    product: Callable[[Array], Array],
    start: Array,
    rank: Callable[[Array], Array],
    going: Callable[[Ritz], Array],
    noise: Array,
) -> tuple[Ritz, Array]:
    """The Ritz values, and the real form of as many vectors as `start` has columns.

    The operator passes for symmetric if it is so but for the rounding of `noise`.
    """
    n, p = start.shape
    blocks = _blocks(p)
    size, kept = blocks * p, blocks * p // 2

    def extend(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, H = carry
        image = product(cut(basis, j * p, p).T).T
        rows, along, across = _orthonormalised(image, basis)
        columns = paste(along.T, across.T, (j + 1) * p)
        return paste(basis, rows, (j + 1) * p), paste(H.T, columns.T, j * p).T

    def restart(old: _State) -> _State:
        first = jnp.where(old.ritz.restarts == 0, 0, blocks // 2)
        basis, H = control.fori_loop(first, blocks, extend, (old.basis, old.H))
        live = abs(basis[:size]).max(1) > 0
        values, S, found, symmetric = _ranked(H[:size], live, rank, noise)
        values, S, found = values[:kept], S[:, :kept], found[:kept]
        rest = (matmul(H[size:], S) ** 2).sum(0)
        length = (S**2).sum(0)
        residuals = jnp.sqrt((rest + partners(rest, values)) / (length + partners(length, values)))

        # Half of a conjugate pair spans no invariant space.
        found &= (jnp.arange(kept) < kept - 1) | (values.imag <= 0)
        Q, R = jnp.linalg.qr(where(found, S))
        Q = where(found, Q)
        rows = jnp.concatenate([matmul(Q.T, basis[:size]), basis[size:]])
        corner = matmul(jnp.concatenate([matmul(Q.T, H[:size]), H[size:]]), Q)
        basis = jnp.pad(rows, ((0, size - kept), (0, 0)))
        H = jnp.pad(corner, [(0, size - kept)] * 2)
        ritz = Ritz(values, residuals, found, symmetric, old.ritz.restarts + 1)
        return _State(basis, H, R[:, :p], ritz, going(ritz) & jnp.isfinite(H).all())

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, start.dtype)

    basis = jnp.pad(_orthonormalised(start.T, zeros(1, n))[0], ((0, size), (0, 0)))
    first = _State(basis, zeros(size + p, size), zeros(kept, p), Ritz.none(start), jnp.array(True))
    end = control.while_loop(lambda state: state.going, restart, first)
    return end.ritz, matmul(end.vectors.T, end.basis[:kept]).T


def _blocks(p: int) -> int:
    return max(BLOCKS, 2 * -(-VECTORS // (2 * p)))


def _ranked(
    H: Array, live: Array, rank: Callable[[Array], Array], noise: Array
) -> tuple[Array, ...]:
    norm = abs(H).max()
    symmetric = abs(H - H.T).max() <= 1024 * jnp.finfo(H.dtype).eps * jnp.maximum(norm, noise)
    # This sets the rows that are zero apart from every true eigenvalue.
    H -= jnp.diag(where(~live, 2 * abs(H).sum(1).max() + (norm == 0)))
    # LAPACK would balance the tiny entries of what has converged, and so spoil the vectors.
    mirror = jnp.eye(len(H), dtype=H.dtype) - 2 / len(H)
    values, S, _ = eig(matmul(mirror, matmul(H, mirror)), symmetric, left=False)
    S = matmul(mirror, S)
    found = where(live[:, None], S**2).sum(0) > where(~live[:, None], S**2).sum(0)
    order = jnp.argsort(jnp.where(found, rank(values), jnp.inf))
    return values[order], S[:, order], found[order], symmetric


def _orthonormalised(rows: Array, basis: Array) -> tuple[Array, Array, Array]:
    """New rows, such that rows = along @ basis + across @ new, with `along` and `across`.

    Each of two passes uses the eigenvectors of the Gram matrix (Stathopoulos and Wu). If the second
    removes much of a row, then all that the first left of it was rounding, and it becomes zero.
    """
    eps, p = jnp.finfo(rows.dtype).eps, len(rows)

    def once(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        old, along, across = carry
        parts = lax.dot_general(old, basis, (((1,), (1,)), ((), ())), precision="highest")
        rest = old - matmul(parts, basis)
        gram = lax.dot_general(rest, rest, (((1,), (1,)), ((), ())), precision="highest")
        squares = jnp.diagonal(gram)
        useful = squares > where(turn > 0, (parts**2).sum(1))
        lengths = jnp.sqrt(where(useful, squares))
        scales = where(useful, 1 / lengths)
        weights, U = jnp.linalg.eigh(gram * scales * scales[:, None])
        roots = jnp.sqrt(jnp.maximum(weights, eps))
        stays = (turn == 0) | (weights > 2.0**-10)
        new = matmul(where(stays, U * scales[:, None] / roots).T, rest)
        back = where(stays, U * lengths[:, None] * roots)
        return new, along + matmul(across, parts), matmul(across, back)

    start = rows, jnp.zeros((p, len(basis)), rows.dtype), jnp.eye(p, dtype=rows.dtype)
    new, along, across = control.fori_loop(0, 2, once, start)
    return new, along, across
