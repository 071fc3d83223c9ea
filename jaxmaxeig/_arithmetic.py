"""Reductions and products on float or `Wide` arrays whose batch axes come last."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from ._wide import Number, Wide, leafwise

# XLA vectorises a short chain of elementwise operations far better than a short reduction.
UNROLLED = 16
# The releases of jaxlib on which the tests pass with `one_kernel`.
WHOLE_KERNELS = ("0.10.2",)


def index(n: int, model: Number, axis: int = 0) -> Array:
    """0, ..., n - 1 along `axis`, shaped to broadcast against `model`."""
    return jnp.arange(n).reshape([n if i == axis else 1 for i in range(len(model.shape))])


def transpose(x: Number) -> Number:
    return leafwise(lambda a: a.swapaxes(0, 1), x)


def matmul(x: Number, y: Number) -> Number:
    """The product of (i, j, *batch) and (j, k, *batch)."""
    inner = x.shape[1]
    if isinstance(x, Wide):
        small = min(inner, y.shape[1]) <= UNROLLED
        return (x[:, :, None] * y[None]).sum(1) if small else _wide_matmul(x, y)
    if inner <= UNROLLED and x.ndim > 2:
        return functools.reduce(operator.add, (x[:, j, None] * y[None, j] for j in range(inner)))
    if x.ndim > 2 and len(x) == 1:
        return (x[:, :, None] * y[None]).sum(1)
    return jnp.einsum("ij...,jk...->ik...", x, y, precision="highest")


def matvec(x: Array, v: Array) -> Array:
    if x.ndim == 2:
        return jnp.matmul(x, v, precision="highest")
    return matmul(x, v[:, None])[:, 0] if len(v) <= UNROLLED else (x * v[None]).sum(1)


def vecmat(u: Array, x: Array) -> Array:
    """u'x. Given a transpose instead, XLA would compute x again in that layout."""
    if x.ndim == 2:
        return jnp.matmul(u, x, precision="highest")
    return matmul(u[None], x)[0]


def row_totals(x: Number) -> Number:
    if isinstance(x, Wide) or x.ndim == 2 or x.shape[1] > UNROLLED:
        return x.sum(1)
    return functools.reduce(operator.add, jnp.unstack(x, axis=1))


def _wide_matmul(x: Wide, y: Wide) -> Wide:
    """One float product after scaling rows and columns, unless a term would underflow in it."""
    rows, columns = x.e.max(1, keepdims=True), y.e.max(0, keepdims=True)
    span = jnp.where(x.m != 0, rows - x.e, 0).max() + jnp.where(y.m != 0, columns - y.e, 0).max()

    def scaled() -> Wide:
        product = matmul(x.aligned(rows), y.aligned(columns))
        return (Wide(product, rows) * Wide(jnp.ones((), x.dtype), columns)).normalized()

    def termwise() -> Wide:
        first = x[:, 0, None] * y[None, 0]
        return lax.fori_loop(1, x.shape[1], lambda j, s: s + x[:, j, None] * y[None, j], first)

    return lax.cond(span < jnp.finfo(x.dtype).maxexp - 32, scaled, termwise)


@jax.custom_jvp
def _quotient(x: Array, y: Array) -> Array:
    return x / y


@_quotient.defjvp
def _quotient_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    q = _quotient(*primals)
    return q, _quotient(tangents[0] - q * tangents[1], primals[1])


def over(x: Number, y: Number) -> Number:
    """x / y. JAX's own derivative squares y, which overflows for a pivot below 1e-154."""
    return x / y if isinstance(x, Wide) else _quotient(x, y)


def one_kernel(f: Callable[..., Any], *args: Any) -> Any:
    """f(*args), which the CPU compiles whole if it is long: a scan then pays no dispatch a row.

    XLA aborts if such a kernel has an argument that it does not read. Every array that a long
    sweep is given is read, unless it is empty, so empty ones are made inside. The attribute is
    XLA's own and aborts in some other releases, so those get the plain, slower scan.
    """
    leaves, structure = jax.tree.flatten(args)
    if len(leaves[0]) < 256 or jaxlib.__version__ not in WHOLE_KERNELS:
        return f(*args)

    def kernel(given: list[Array | None]) -> Any:
        filled = (
            jnp.zeros(x.shape, x.dtype) if y is None else y
            for x, y in zip(leaves, given, strict=True)
        )
        return f(*jax.tree.unflatten(structure, filled))

    out = jax.jit(kernel)([x if x.size else None for x in leaves])
    return set_xla_metadata(out, xla_cpu_small_call="true", inlineable="false")
