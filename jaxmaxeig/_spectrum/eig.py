"""All the eigenvalues of one small matrix, with its right and left vectors in real form."""

from typing import Any

import numpy as np
from jax import Array, lax

from .._jax import control, xp
from .._jax.batching import any_in_vmap
from .._jax.namespace import is_numpy
from .._numerics.arrays import where
from .._numerics.tolerances import Tolerances
from .real_form import to_real


def eig(M: Array, symmetric: Array, left: bool = True) -> tuple[Array, Array, Array]:
    """The vectors of a `symmetric` matrix are orthogonal, even where eigenvalues repeat.

    Without `left`, the right vectors come twice. A TPU can only solve the symmetric problem.
    """
    M = where(xp.isfinite(M), M)
    unknown = M[0] * complex("nan"), M * xp.nan, M * xp.nan

    def hermitian() -> Any:
        values, X = xp.linalg.eigh(M)
        return values + 0j, X, X

    def general() -> Any:
        if is_numpy():
            return _by_numpy(M)
        return lax.platform_dependent(
            cpu=lambda: _by_lapack(M, left),
            tpu=lambda: unknown,
            default=lambda: _by_inverting(M, left),
        )

    first = control.cond(any_in_vmap(symmetric), hermitian, lambda: unknown)
    second = control.cond(any_in_vmap(~symmetric), general, lambda: unknown)
    return where(symmetric, first, second)


def solve(M: Array, b: Array) -> Array:
    """It is not finite if M is singular, where NumPy would raise."""
    try:
        return xp.linalg.solve(M, b)
    except np.linalg.LinAlgError:
        return b * xp.nan


def inverse(M: Array) -> Array:
    return solve(M, xp.eye(len(M), dtype=M.dtype))


def _by_numpy(M: Any) -> tuple[Array, Array, Array]:
    """SciPy takes long to import, so it is asked only for left vectors that no inverse gives."""
    X: Any
    values, X = np.linalg.eig(M)
    Y: Any = inverse(X).T
    if not abs(Y).max() < 1 / Tolerances(M.dtype).four_digits:
        import scipy.linalg

        values, Y, X = scipy.linalg.eig(M, left=True)
        Y = Y.conj()
    return values + 0j, to_real(X), to_real(Y / np.linalg.norm(Y, axis=0))


def _by_lapack(M: Array, left: bool) -> tuple[Array, Array, Array]:
    values, *vectors = lax.linalg.eig(M, compute_left_eigenvectors=left)
    X = to_real(vectors[-1])
    return values, X, to_real(vectors[0].conj()) if left else X


def _by_inverting(M: Array, left: bool) -> tuple[Array, Array, Array]:
    """For left vectors, JAX would leave a GPU for the host."""
    values, X = lax.linalg.eig(M, compute_left_eigenvectors=False)
    return values, to_real(X), to_real(xp.linalg.inv(X).T if left else X)
