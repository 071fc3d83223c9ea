"""Derivatives for seasons. The gradient is written out in wide numbers, whatever their range.

The others come from a model in floats, and are NaN where that does not give the same gradient.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core import Eigenpair
from ..._derivatives.simple import Triple, Written, simple
from ..._derivatives.tangents import ones_where_failed, with_tangent
from ..._jax import pytree
from ..._jax.control import varying
from ..._jax.modes import broadcasting
from ..._numerics import Wide
from ..._numerics.arrays import full_like, roll, take, where
from ..._numerics.products import full_precision
from ..._numerics.tolerances import Tolerances
from ..._problem import Point
from .stack import Stacked

# A number, from the array that is differentiated and from what is known.
Model = Callable[[Array, Any], Array]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_gradient(model: Model, x: Array, value: Array, gradient: Array, known: Any) -> Array:
    """The value, as a function of x. The model is traced only for higher derivatives."""
    return value


@with_gradient.defjvp
@broadcasting()
def _value_jvp(model: Model, primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, _, gradient, known = primals
    finite = jnp.isfinite(gradient)
    slopes = _gradient(model, x, where(finite, gradient), known)
    # A slope beyond the float range spoils only the derivatives that use it.
    _, change = jax.jvp(lambda y: with_tangent(y, y, finite), (x,), tangents[:1])
    return with_gradient(model, *primals), (jnp.where(finite, slopes, 1) * change).sum()


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gradient(model: Model, x: Array, gradient: Array, known: Any) -> Array:
    return gradient


@_gradient.defjvp
@broadcasting()
def _gradient_jvp(model: Model, primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, gradient, known = primals

    def checked(x: Array) -> Array:
        modelled = jax.grad(model)(x, known)
        error = abs(lax.stop_gradient(modelled) - gradient).max()
        return with_tangent(
            gradient, modelled, error <= Tolerances(x.dtype).vector_tolerance * abs(gradient).max()
        )

    return jax.jvp(checked, (x,), tangents[:1])


@pytree
class Structures(Point):
    """The growth per step, and the unit vectors before each step. The root may be `tied`."""

    value: Array
    right: Wide
    left: Wide
    tied: Array


def of_periodic_pair(seasons: Stacked, known: Structures, result: Eigenpair) -> Eigenpair:
    As = ones_where_failed(seasons.stack.matrices, known.valid)
    # Between classes that tie, the vectors' product is no derivative. Those entries are zero.
    As = with_tangent(As, As, ~known.tied | (As != 0))
    v, u = known.right, roll(known.left, -1)
    outer = u[:, :, None] * v[:, None]
    flow = (outer * Wide.exact(lax.stop_gradient(As))).sum(1).sum(1)
    gradient = (outer / flow[:, None, None] * (known.value / len(As))).rounded()
    value = with_gradient(_growth, As, known.value, gradient, known)

    def unless_tied(x: Array) -> Array:
        return with_tangent(x, x, ~known.tied)

    _, vector, log_vector = _moved(As, known.right, known.left)
    result = replace(result, value=value, lower=value, upper=value)
    result = replace(result, vector=unless_tied(vector), log_vector=unless_tied(log_vector))
    if result.left_vector is None:
        return result
    backwards = (roll(take(x, slice(None, None, -1)), 1) for x in (known.left, known.right))
    _, left, _ = _moved(As[::-1].mT, *backwards)
    return replace(result, left_vector=unless_tied(roll(left[::-1], 1)))


def _growth(As: Array, known: Structures) -> Array:
    root, _, _ = _moved(As, known.right, known.left)
    return jnp.where(known.tied, jnp.nan, known.value) * root ** (1 / len(As))


def _moved(As: Array, v: Wide, u: Wide) -> tuple[Array, Array, Array]:
    """The root of the product over its present value, the right vectors and their logarithms.

    After the H-transform by v, the rows of each season sum to 1, so no product leaves the range.
    """
    support = v.m > 0
    h = where(support, v, full_like(v, 1))
    growth = (Wide.exact(lax.stop_gradient(As)) * v[:, None]).sum(1).sum(1) / roll(v, -1).sum(1)
    Bs = (h[:, None] / roll(h, -1)[:, :, None] / growth[:, None, None]).normalized().times(As)
    multiply = partial(jnp.matmul, precision=full_precision(As))
    products = lax.associative_scan(lambda early, late: multiply(late, early), Bs)

    x, y = support[0].astype(As.dtype), (u[0] * h[0]).normalized()
    first = varying(Triple(jnp.ones((), As.dtype), x, y.in_unit(y.e.max())), As)
    root, x, _ = simple(Written(products[-1]), first, x)
    xs = jnp.concatenate([x[None], multiply(products[:-1], x)])
    vectors = h.times(xs)
    size = jnp.linalg.norm(vectors, axis=1, keepdims=True)
    return root, vectors / size, where(support, jnp.log(jnp.where(support, xs, 1) / size))
