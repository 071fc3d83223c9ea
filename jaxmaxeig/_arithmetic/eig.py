"""All the eigenvalues of one small matrix, with its right and left vectors in real form."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._plumbing import control
from .._plumbing.batching import any_in_vmap
from .arrays import where
from .real_form import to_real


def eig(M: Array, symmetric: Array, left: bool = True) -> tuple[Array, Array, Array]:
    """The vectors of a `symmetric` matrix are orthogonal, even where eigenvalues repeat.

    Without `left`, the right vectors come twice. A TPU can only solve the symmetric problem.
    """
    M = where(jnp.isfinite(M), M)
    unknown = M[0] * complex("nan"), M * jnp.nan, M * jnp.nan

    def hermitian() -> Any:
        values, X = jnp.linalg.eigh(M)
        return values + 0j, X, X

    def general() -> Any:
        return lax.platform_dependent(
            cpu=lambda: _by_lapack(M, left),
            tpu=lambda: unknown,
            default=lambda: _by_inverting(M, left),
        )

    first = control.cond(any_in_vmap(symmetric), hermitian, lambda: unknown)
    second = control.cond(any_in_vmap(~symmetric), general, lambda: unknown)
    return where(symmetric, first, second)


def _by_lapack(M: Array, left: bool) -> tuple[Array, Array, Array]:
    values, *vectors = lax.linalg.eig(M, compute_left_eigenvectors=left)
    X = to_real(vectors[-1])
    return values, X, to_real(vectors[0].conj()) if left else X


def _by_inverting(M: Array, left: bool) -> tuple[Array, Array, Array]:
    """For left vectors, JAX would leave a GPU for the host."""
    values, X = lax.linalg.eig(M, compute_left_eigenvectors=False)
    return values, to_real(X), to_real(jnp.linalg.inv(X).T if left else X)
