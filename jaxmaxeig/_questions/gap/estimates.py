"""The gap from one eigenvalue of an operator, with an estimate of its error."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arithmetic.arrays import take
from ..._arithmetic.krylov import dot
from ..._arithmetic.lanczos import lanczos
from ..._arithmetic.products import matmul, matvec
from ..._derivatives.simple import Triple
from ..._plumbing import control
from .chain import Error
from .operators import GroupInverse

POWER_STEPS = 500


class Estimate(NamedTuple):
    """The error is infinite if it failed. `condition` multiplies any error in the matrix.

    `triples` has two along a first axis: the eigenvalue that gives the gap, and the maximal one.
    The vector needs to be `polished`, unless it is `vouched` for.
    """

    gap: Array
    error: Array
    condition: Array
    triples: Triple
    vouched: Array

    def total(self, error: Error) -> Array:
        total = self.error + self.condition * error.at(self.gap)
        return jnp.where(total >= 0, total, jnp.inf)


def of_symmetric(T: Any, probe: Array, wanted: Array) -> tuple[Estimate, Array, Array]:
    """Also whether T is symmetric, and the steps. Slight asymmetry counts as an error."""
    eps, image = jnp.finfo(probe.dtype).eps, T.matvec(probe)
    # In this unit no square overflows.
    unit = abs(image).max()
    skew = jnp.linalg.norm((image - T.vecmat(probe)) / unit)
    symmetric = skew <= eps**0.5 * jnp.linalg.norm(image / unit)
    x, steps = lanczos(lambda x: T.matvec(x) / unit, probe, wanted & symmetric)
    value = dot(x, image := T.matvec(x) / unit)
    spread = 4 * jnp.linalg.norm(image - value * x) + 8 * skew + (len(x) + 16) * eps * value
    gap, other = T.gap(unit * value), T.gap(unit * jnp.maximum(value - spread, 0))
    error = jnp.where(wanted & symmetric & (other >= gap), other - gap, jnp.inf)
    triples = Triple(*(jnp.stack([part] * 2) for part in (unit * value, x, x)))
    return (
        Estimate(gap, error, jnp.ones_like(gap), triples, jnp.zeros_like(wanted)),
        symmetric,
        steps,
    )


def of_inverse(T: GroupInverse) -> Estimate:
    values, errors, reach, condition, triple = _spectrum(T.dense(), T.dense(1))
    moduli, rates = abs(values), (1 / values).real

    def moved(error: Array) -> Array:
        return jnp.where(error < moduli, error / moduli / (moduli - error), jnp.inf)

    # Eigenvalues of -Q have Re >= sin(pi / n) times their modulus, which bounds the fast ones.
    least = jnp.fmax(rates - moved(reach), float(np.sin(np.pi / len(values))) / (moduli + reach))
    k = least.argmin()
    return Estimate(rates[k], moved(errors)[k], condition[k], triple(k, k), jnp.zeros_like(k, bool))


def of_matrix(A: Array) -> Estimate:
    values, errors, reach, _, triple = _spectrum(A, abs(A))
    top = values.real.argmax()
    k = (values.real + reach).at[top].set(-jnp.inf).argmax()
    gap = (values[top] - values[k]).real
    value, x, y = take(triples := triple(k, top), 0)
    eps, eye = jnp.finfo(A.dtype).eps, jnp.eye(len(A), dtype=A.dtype)
    residual = abs(matvec(A, x) - value * x) + 4 * eps * matvec(abs(A), abs(x))
    deflated = value * eye - A + jnp.outer(x, y) * (gap / (x * y).sum())
    # Under vmap over a sharded axis, JAX solves only for a right-hand side that has the batch.
    reduced = jnp.linalg.solve(deflated, eye + 0 * deflated)
    vouched = matvec(abs(reduced), residual).max() < eps**0.5
    # Where rounding against the largest entry rivals the gap, the first order is not enough.
    error = errors[top] + errors[k] + gap * (eps * abs(A).sum(1).max() / gap) ** 2
    return Estimate(gap, error, jnp.zeros_like(gap), triples, vouched)


def polished(
    product: Callable[..., Array],
    value: Array,
    x: Array,
    weights: Array,
    noise: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    """The vector x, and whether it is accurate when weighted, given the product's relative `noise`.

    Where the law is tiny, rounding outweighs its entries. Products shrink that error.
    """
    eps = jnp.finfo(weights.dtype).eps

    def image(x: Array) -> Array:
        if not jnp.iscomplexobj(x):
            return product(x)
        return lax.complex(*jax.vmap(product)(jnp.stack([x.real, x.imag])))

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, _, count, _ = carry
        new = image(x) / value
        moved = abs(weights * (new - x)).max() / abs(weights * new).max()
        return new, moved, count + 1, (moved > eps**0.75) & (count < POWER_STEPS)

    start = x, jnp.ones_like(noise), jnp.zeros_like(noise, int), wanted
    new, moved, *_ = control.while_loop(lambda carry: carry[-1], step, start)
    terms = (weights * product(abs(new), 1)).max() / abs(weights * new).max() / abs(value)
    accurate = (moved < eps**0.55) & (noise * terms < eps**0.35)
    return jnp.where(accurate, new, x), accurate


def _spectrum(M: Array, size: Array) -> tuple[Any, ...]:
    """The eigenvalues, their errors to first order, how far they reach, and their conditions.

    Each entry of M is a sum of terms of that `size`. The first order overstates how far the members
    of a cluster can lie from their neighbours.
    """
    n, eps, unit = len(M), jnp.finfo(M.dtype).eps, size.max()
    M, size = M / unit, size / unit
    values, Y, X = _eig(jnp.where(jnp.isfinite(M), M, 0))
    Y = Y.conj()
    right, left = abs(matmul(M, X) - X * values), abs(matmul(M.T, Y) - Y * values)
    overlap, rounding = (Y * X).sum(0), (n + 16) * eps * matmul(size, abs(X))
    errors = (abs(Y) * (right + rounding) + abs(X) * left).sum(0) / abs(overlap)
    errors = jnp.where(errors >= 0, errors, jnp.inf)
    nearest = jnp.where(jnp.eye(n, dtype=bool), jnp.inf, abs(values - values[:, None])).min(0)
    reach, condition = jnp.minimum(errors, 2 * nearest), abs(Y * X).sum(0) / abs(overlap)

    def triple(*places: Array) -> Triple:
        k = jnp.stack(places)
        return Triple(unit * values[k], X.T[k], Y.T[k])

    return unit * values, unit * errors, unit * reach, condition, triple


def _eig(M: Array) -> Any:
    """A TPU has no such routine."""
    unknown = M * complex("nan")
    return lax.platform_dependent(
        tpu=lambda: (unknown[0], unknown, unknown), default=lambda: tuple(lax.linalg.eig(M))
    )
