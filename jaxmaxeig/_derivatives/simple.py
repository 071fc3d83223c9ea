"""Any simple eigenvalue that is known, as a differentiable function of its operator."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.modes import broadcasting
from .._numerics.products import matvec, vecmat
from .._problem.rates import Linear, transposable
from .deflation import by_krylov, directly, vector_change


class Written(NamedTuple):
    """An operator that is written out, and so can be solved with directly."""

    array: Array

    def matvec(self, x: Array) -> Array:
        return matvec(self.array, x)

    def vecmat(self, y: Array) -> Array:
        return vecmat(y, self.array)


class Triple(NamedTuple):
    value: Array
    right: Array
    left: Array


@jax.custom_jvp
def simple(T: Any, known: Triple, weights: Array) -> Triple:
    """T has `matvec` and `vecmat`. The right vector is wanted after multiplying by `weights`."""
    return known


@simple.defjvp
@broadcasting()
def _jvp(primals: Any, tangents: Any) -> tuple[Triple, Triple]:
    T, _, weights = primals
    value, x, y = moved = simple(*primals)
    _, (dx, dy) = jax.jvp(lambda T: (T.matvec(x), T.vecmat(y)), (T,), tangents[:1])
    d_value = (y * dx).sum() / (y * x).sum()
    size = lax.stop_gradient(abs(value) + (value == 0))

    def change(product: Linear, side: Array, other: Array, image: Array, h: Array) -> Array:
        solves = (directly, directly) if isinstance(T, Written) else by_krylov(h)
        linear = partial(transposable, product)
        b = image - d_value * side
        return vector_change(linear, value, size, side, other, b, solves)

    dx = change(T.matvec, x, y, dx, weights)
    return moved, Triple(d_value, dx, change(T.vecmat, y, x, dy, jnp.ones_like(weights)))
