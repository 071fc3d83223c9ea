"""Derivatives that fail alone: one that is not known is NaN where it is used, and else 0."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.chunks import Shareable
from .._jax.control import varies_like
from .._jax.modes import broadcasting
from .._jax.namespace import only_in_jax


def ones_where_failed(tree: Any, ok: Array) -> Any:
    """A failed member gets entries that cannot spread NaN."""
    return map_guarded(_masked, tree, ok)


def map_guarded(guard: Callable[[Array, Array], Array], tree: Any, ok: Array) -> Any:
    """guard(leaf, ok) for each leaf. Within `shard_map`, a constant of a traced function cannot
    come to vary by device as `ok` does, and is left as it is."""

    def guarded(x: Any) -> Any:
        if isinstance(x, Shareable):
            return jax.tree.map(lambda p: guard(p, ok) if varies_like(p, ok) else p, x)
        return guard(x, ok)

    return jax.tree.map(guarded, tree, is_leaf=lambda x: isinstance(x, Shareable))


@jax.custom_jvp
def _masked(x: Array, ok: Array) -> Array:
    return jnp.where(ok, x, 1) if jnp.issubdtype(x.dtype, jnp.inexact) else x


@_masked.defjvp
def _masked_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _masked(*primals), tangents[0]


def attach(result: Any, models: Any, valid: Array) -> Any:
    """The same result, with the derivatives of the models."""
    names = (name for name in result._differentiable if getattr(result, name) is not None)
    fields = {k: with_tangent(getattr(result, k), getattr(models, k), valid) for k in names}
    return replace(result, **fields)


@jax.custom_jvp
def _with_tangent(known: Array, model: Array, ok: Array) -> Array:
    """`known`, with the derivatives of `model`."""
    return known


with_tangent = only_in_jax(_with_tangent)


@_with_tangent.defjvp
@broadcasting()
def _with_tangent_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def spoil(_: Any, tangent: Array) -> Array:
        return jnp.where(primals[2] | (tangent == 0), tangent, jnp.nan)

    # A failed member's derivative is NaN where it is used and zero where it is not. Posing as a
    # linear solve applies that to cotangents too.
    return with_tangent(*primals), lax.custom_linear_solve(lambda t: t, tangents[1], spoil, spoil)


def jump(x: Array) -> Array:
    """Zero, with no derivative in any direction that moves x."""
    # A constant would not be batched or sharded as the derivative is.
    never = abs(x) < 0
    return with_tangent(jnp.where(never, x, 0), x, never)
