"""The gap from one eigenvalue of an operator, with an estimate of its error."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.krylov import dot
from ..._core.lanczos import lanczos
from ..._core.products import matmul
from ..._derivatives.simple import Triple


class Estimate(NamedTuple):
    """The error is infinite if it failed. `condition` multiplies any error in the matrix.

    `triples` has two along a first axis: the eigenvalue that gives the gap, and the maximal one.
    """

    gap: Array
    error: Array
    condition: Array
    triples: Triple


def of_symmetric(T: Any, probe: Array, wanted: Array) -> tuple[Estimate, Array, Array]:
    """Also whether T is symmetric, and the steps. Slight asymmetry counts as an error."""
    eps, image = jnp.finfo(probe.dtype).eps, T.matvec(probe)
    # In this unit no square overflows.
    unit = abs(image).max()
    skew = jnp.linalg.norm((image - T.vecmat(probe)) / unit)
    symmetric = skew <= eps**0.5 * jnp.linalg.norm(image / unit)
    x, steps = lanczos(lambda x: T.matvec(x) / unit, probe, wanted & symmetric)
    value = dot(x, image := T.matvec(x) / unit)
    spread = 4 * (jnp.linalg.norm(image - value * x) + skew) + (len(x) + 16) * eps * value
    gap, other = T.gap(unit * value), T.gap(unit * jnp.maximum(value - spread, 0))
    error = jnp.where(wanted & symmetric & (other >= gap), other - gap, jnp.inf)
    triples = Triple(*(jnp.stack([part] * 2) for part in (unit * value, x, x)))
    return Estimate(gap, error, jnp.ones_like(gap), triples), symmetric, steps


def of_inverse(T: Array, size: Array) -> Estimate:
    """From the group inverse of a chain, whose entries are sums of terms of that `size`."""
    values, errors, reach, condition, triple = _spectrum(T, size)
    moduli, rates = abs(values), (1 / values).real

    def moved(error: Array) -> Array:
        return jnp.where(error < moduli, error / moduli / (moduli - error), jnp.inf)

    # A generator's eigenvalues lie in a sector (Dmitriev and Dynkin), which bounds the fast ones.
    least = jnp.fmax(rates - moved(reach), float(np.sin(np.pi / len(T))) / (moduli + reach))
    k = least.argmin()
    return Estimate(rates[k], moved(errors)[k], condition[k], triple(k, k))


def of_matrix(A: Array) -> Estimate:
    values, errors, reach, _, triple = _spectrum(A, abs(A))
    top = values.real.argmax()
    k = (values.real + reach).at[top].set(-jnp.inf).argmax()
    gap = (values[top] - values[k]).real
    return Estimate(gap, errors[top] + errors[k], jnp.zeros_like(gap), triple(k, top))


def _spectrum(M: Array, size: Array) -> tuple[Any, ...]:
    """The eigenvalues, their errors to first order, how far they reach, and their conditions.

    The first order overstates how far the members of a cluster can lie from their neighbours.
    """
    n, eps, unit = len(M), jnp.finfo(M.dtype).eps, size.max()
    M, size = M / unit, size / unit
    values, Y, X = _eig(jnp.where(jnp.isfinite(M), M, 0))
    Y = Y.conj()
    overlap, residual = (Y * X).sum(0), matmul(M, X) - X * values
    rounding = (n + 16) * eps * matmul(size, abs(X))
    errors = (abs(Y) * (abs(residual) + rounding)).sum(0) / abs(overlap)
    errors = jnp.where(errors >= 0, errors, jnp.inf)
    nearest = jnp.where(jnp.eye(n, dtype=bool), jnp.inf, abs(values - values[:, None])).min(0)
    reach, condition = jnp.minimum(errors, 2 * nearest), abs(Y * X).sum(0) / abs(overlap)

    def triple(*places: Array) -> Triple:
        k = jnp.stack(places)
        return Triple(unit * values[k], X.T[k], Y.T[k])

    return unit * values, unit * errors, unit * reach, condition, triple


def _eig(M: Array) -> Any:
    """A TPU has no such routine."""
    unknown = jnp.full(M.shape, jnp.nan, jnp.result_type(M, 1j))
    return lax.platform_dependent(
        tpu=lambda: (unknown[0], unknown, unknown), default=lambda: tuple(lax.linalg.eig(M))
    )
