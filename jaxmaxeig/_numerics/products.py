"""Products and reductions of float or `Wide` arrays whose batch axes come last."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from .._jax import barrier, control, xp
from .._jax.devices import on_cpu, on_tpu
from .._jax.modes import broadcasting
from .._jax.namespace import is_numpy, only_in_jax
from .wide import Number, Wide

# XLA vectorises a short chain of elementwise operations far better than a short reduction.
UNROLLED = 16
# Up to so many states, a CPU squares a batch sooner that way than one member at a time.
BATCHED = 32


def fold(operation: Any, x: Array, axis: int = 0) -> Array:
    """The reduction of an axis of states by `xp.add`, `xp.minimum` or `xp.maximum`."""
    if not is_numpy() and x.ndim > axis + 1 and x.shape[axis] <= UNROLLED:
        return functools.reduce(operation, xp.unstack(x, axis=axis))
    return operation.reduce(x, axis)


def total(x: Number, axis: int = 0) -> Number:
    return x.sum(axis) if isinstance(x, Wide) else fold(xp.add, x, axis)


def greatest(x: Array) -> Array:
    return barrier(fold(xp.maximum, x))


def least(x: Array) -> Array:
    return barrier(fold(xp.minimum, x))


def some(x: Array, axis: int = 0) -> Array:
    return barrier(fold(xp.logical_or, x, axis))


def full_precision(x: Array) -> str:
    """An accelerator would multiply float32 in three digits or fewer. Only a TPU emulates float64,
    and a CPU multiplies that twice as fast by default as at the highest precision."""
    return "default" if x.dtype in (xp.float64, xp.complex128) and not on_tpu() else "highest"


def matmul(x: Number, y: Number) -> Number:
    """The product of (i, j, *batch) and (j, k, *batch)."""
    terms = x.shape[1]
    if isinstance(x, Wide):
        small = min(terms, y.shape[1]) <= UNROLLED
        return (x[:, :, None] * y[None]).sum(1) if small else wide_matmul(x, y)
    if is_numpy():
        return _by_numpy(x, y)
    if terms <= UNROLLED and (x.ndim > 2 or (terms and not on_cpu())):
        return _written_out(x, y)
    if x.ndim > 2 and len(x) == y.shape[1] == 1:
        # A CPU reduces several times as slowly past an axis of length one.
        return barrier(barrier(x[0] * y[:, 0]).sum(0))[None, None]
    if x.ndim > 2 and min(len(x), y.shape[1]) <= 2:
        return (x[:, :, None] * y[None]).sum(1)
    return xp.einsum("ij...,jk...->ik...", x, y, precision=full_precision(x))


def _written_out(x: Array, y: Array) -> Array:
    return functools.reduce(xp.add, (x[:, j, None] * y[None, j] for j in range(x.shape[1])))


def _by_numpy(x: Any, y: Any) -> Any:
    """BLAS takes one member at a time, which pays unless they are tiny."""
    if x.ndim == 2:
        return x @ y
    if x.shape[1] <= 8 or y.shape[1] == 1:
        return np.einsum("ijb,jkb->ikb", x, y)
    first, second = (
        np.ascontiguousarray(z.transpose(2, 0, 1), np.result_type(z, "f4")) for z in (x, y)
    )
    return (first @ second).transpose(1, 2, 0)


def matvec(x: Array, v: Array) -> Array:
    if is_numpy() and x.ndim == 2:
        return x @ v
    if x.ndim > 2:
        return matmul(x, v[:, None])[:, 0]
    return xp.matmul(x, v, precision=full_precision(x))


def inner(x: Array, y: Array) -> Array:
    """x'y, for one member. On a CPU it is several times as fast with the wider one first."""
    if is_numpy():
        return x.T @ y
    return jax.lax.dot_general(x, y, (((0,), (0,)), ((), ())), precision=full_precision(x))


def vecmat(u: Array, x: Array) -> Array:
    """u'x. Given a transpose instead, XLA would compute x again in that layout."""
    return xp.matmul(u, x, precision=full_precision(x)) if x.ndim == 2 else matmul(u[None], x)[0]


def product(x: Array, v: Array) -> Array:
    """xv, in a kernel of its own."""
    return apart(lambda x, v: _of_small(x, v[:, None])[:, 0] if x.ndim > 2 else matvec(x, v), x, v)


def squared(x: Array) -> Array:
    return barrier(_of_small(x, x))


def _of_small(x: Array, y: Array) -> Array:
    along_the_batch = x.ndim > 2 and len(x) <= BATCHED and on_cpu() and not is_numpy()
    return (_written_out if along_the_batch else matmul)(x, y)


def apart(f: Callable[..., Array], *operands: Array) -> Array:
    """In a kernel of its own, which XLA then vectorises, and compiles once for all its uses."""
    return barrier(f(*map(barrier, operands)))


def length(v: Array) -> Array:
    """What v is divided by to get the Euclidean length 1 and, if complex, a positive sum."""
    size = xp.sqrt((v * v.conj()).real.sum(0))
    return size * (v.sum(0) / abs(v.sum(0))) if xp.iscomplexobj(v) else size


def typical(x: Array) -> Array:
    """The harmonic mean of the positive entries, which a few huge ones do not move; else 0."""
    least = xp.where(x > 0, x, xp.inf).min(0)
    shares = xp.where(x > 0, least / x, 0).sum(0)
    return xp.where(shares > 0, least * ((x > 0).sum(0, x.dtype) / shares), 0)


def wide_matmul(x: Wide, y: Wide) -> Wide:
    """One float product after scaling rows and columns, unless a term would underflow in it."""
    rows, columns = x.e.max(1, keepdims=True), y.e.max(0, keepdims=True)
    span = xp.where(x.m != 0, rows - x.e, 0).max() + xp.where(y.m != 0, columns - y.e, 0).max()

    def scaled() -> Wide:
        product = matmul(x.aligned(rows), y.aligned(columns))
        return (Wide(product, rows) * Wide(xp.ones((), x.dtype), columns)).normalized()

    def termwise() -> Wide:
        first = x[:, 0, None] * y[None, 0]
        return control.fori_loop(1, x.shape[1], lambda j, s: s + x[:, j, None] * y[None, j], first)

    return control.cond(span < xp.finfo(x.dtype).maxexp - 32, scaled, termwise)


@jax.custom_jvp
def _safe_divide(x: Number, y: Number) -> Number:
    """x / y. JAX's own derivative squares y, which overflows for a pivot below 1e-154."""
    return x / y


safe_divide = only_in_jax(_safe_divide)


@_safe_divide.defjvp
@broadcasting()
def _safe_divide_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    q = safe_divide(*primals)
    return q, safe_divide(tangents[0] - q * tangents[1], primals[1])
