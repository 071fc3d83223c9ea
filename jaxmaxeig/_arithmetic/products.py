"""Products and reductions of float or `Wide` arrays whose batch axes come last."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import optimization_barrier as barrier

from .._plumbing import control, pytree, static
from .._plumbing.modes import broadcasting
from .._plumbing.platform import on_cpu
from .wide import Number, Wide

# XLA vectorises a short chain of elementwise operations far better than a short reduction.
UNROLLED = 16
LEADING = 17


def fold(operation: Any, x: Array, axis: int = 0) -> Array:
    """The reduction of an axis of states by `jnp.add`, `jnp.minimum` or `jnp.maximum`."""
    if x.ndim > axis + 1 and x.shape[axis] <= UNROLLED:
        return functools.reduce(operation, jnp.unstack(x, axis=axis))
    return operation.reduce(x, axis)


def total(x: Number, axis: int = 0) -> Number:
    return x.sum(axis) if isinstance(x, Wide) else fold(jnp.add, x, axis)


def full_precision(x: Array) -> str:
    """An accelerator would multiply float32 in three digits or fewer. Float64 keeps its digits
    anywhere, and a CPU multiplies it twice as fast by default as at the highest precision."""
    return "default" if x.dtype in (jnp.float64, jnp.complex128) else "highest"


def matmul(x: Number, y: Number) -> Number:
    """The product of (i, j, *batch) and (j, k, *batch)."""
    terms = x.shape[1]
    if isinstance(x, Wide):
        small = min(terms, y.shape[1]) <= UNROLLED
        return (x[:, :, None] * y[None]).sum(1) if small else wide_matmul(x, y)
    if terms <= UNROLLED and (x.ndim > 2 or (terms and not on_cpu())):
        return functools.reduce(jnp.add, (x[:, j, None] * y[None, j] for j in range(terms)))
    if x.ndim > 2 and min(len(x), y.shape[1]) <= 2:
        return (x[:, :, None] * y[None]).sum(1)
    return jnp.einsum("ij...,jk...->ik...", x, y, precision=full_precision(x))


def matvec(x: Array, v: Array) -> Array:
    if x.ndim > 2:
        return matmul(x, v[:, None])[:, 0]
    return jnp.matmul(x, v, precision=full_precision(x))


def inner(x: Array, y: Array) -> Array:
    """x'y, for one member. On a CPU it is several times as fast with the wider one first."""
    return jax.lax.dot_general(x, y, (((0,), (0,)), ((), ())), precision=full_precision(x))


def vecmat(u: Array, x: Array) -> Array:
    """u'x. Given a transpose instead, XLA would compute x again in that layout."""
    return jnp.matmul(u, x, precision=full_precision(x)) if x.ndim == 2 else matmul(u[None], x)[0]


@pytree
class Multiplier:
    """A square matrix for many products. From `LEADING` states on, its batch axis comes first,
    which is how XLA's library of products wants it."""

    array: Array
    leading: bool = static()

    @classmethod
    def of(cls, matrix: Array) -> Self:
        leading = matrix.ndim == 3 and len(matrix) >= LEADING
        return cls(jnp.moveaxis(matrix, 2, 0) if leading else matrix, leading)

    @property
    def matrix(self) -> Array:
        return jnp.moveaxis(self.array, 0, 2) if self.leading else self.array

    def squared(self, factor: Array) -> Self:
        """The square of the matrix whose rows are these times the `factor`."""
        if self.leading:
            scaled = self.array * factor.T[:, :, None]
            return replace(self, array=jnp.matmul(scaled, scaled, precision=full_precision(scaled)))
        scaled = barrier(self.array * factor[:, None])
        return replace(self, array=barrier(matmul(scaled, scaled)))

    def matvec(self, v: Array) -> Array:
        return self._einsum("bij,jb->ib", v) if self.leading else apart(matvec, self.array, v)

    def vecmat(self, u: Array) -> Array:
        return self._einsum("bij,ib->jb", u) if self.leading else apart(vecmat, u, self.array)

    def _einsum(self, subscripts: str, x: Array) -> Array:
        return jnp.einsum(subscripts, self.array, x, precision=full_precision(x))


def apart(f: Callable[..., Array], *operands: Array) -> Array:
    """In a kernel of its own, which XLA then vectorises, and compiles once for all its uses."""
    return barrier(f(*map(barrier, operands)))


def length(v: Array) -> Array:
    """What v is divided by to get the Euclidean length 1 and, if complex, a positive sum."""
    size = jnp.sqrt((v * v.conj()).real.sum(0))
    return size * (v.sum(0) / abs(v.sum(0))) if jnp.iscomplexobj(v) else size


def typical(x: Array) -> Array:
    """The harmonic mean of the positive entries, which a few huge ones do not move; else 0."""
    least = jnp.where(x > 0, x, jnp.inf).min(0)
    shares = jnp.where(x > 0, least / x, 0).sum(0)
    return jnp.where(shares > 0, least * ((x > 0).sum(0, x.dtype) / shares), 0)


def wide_matmul(x: Wide, y: Wide) -> Wide:
    """One float product after scaling rows and columns, unless a term would underflow in it."""
    rows, columns = x.e.max(1, keepdims=True), y.e.max(0, keepdims=True)
    span = jnp.where(x.m != 0, rows - x.e, 0).max() + jnp.where(y.m != 0, columns - y.e, 0).max()

    def scaled() -> Wide:
        product = matmul(x.aligned(rows), y.aligned(columns))
        return (Wide(product, rows) * Wide(jnp.ones((), x.dtype), columns)).normalized()

    def termwise() -> Wide:
        first = x[:, 0, None] * y[None, 0]
        return control.fori_loop(1, x.shape[1], lambda j, s: s + x[:, j, None] * y[None, j], first)

    return control.cond(span < jnp.finfo(x.dtype).maxexp - 32, scaled, termwise)


@jax.custom_jvp
def over(x: Number, y: Number) -> Number:
    """x / y. JAX's own derivative squares y, which overflows for a pivot below 1e-154."""
    return x / y


@over.defjvp
@broadcasting()
def _over_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    q = over(*primals)
    return q, over(tangents[0] - q * tangents[1], primals[1])
