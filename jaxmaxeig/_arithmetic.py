"""Reductions and products on float or `Wide` arrays whose batch axes come last."""

from __future__ import annotations

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._wide import Number, Wide, leafwise

# XLA vectorises a short chain of elementwise operations far better than a short reduction.
UNROLLED = 16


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
