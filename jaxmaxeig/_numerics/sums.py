"""A caller's numbers that share an entry. Their sum is rounded once, and keeps subnormal ones."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import is_concrete
from .arrays import distinct
from .bits import bitcast, is_nonzero, is_subnormal


@jax.custom_jvp
def added(x: Array, y: Array) -> Array:
    """x + y. A CPU would flush a subnormal number even for adding zero to it."""
    if jnp.iscomplexobj(x):
        return x + y
    return jnp.where(is_nonzero(y), jnp.where(is_nonzero(x), x + y, y), x)


added.defjvp(lambda primals, tangents: (added(*primals), tangents[0] + tangents[1]))


def placed(values: Any, places: Any, size: int, repeats: bool = True) -> Any:
    """The values (..., k) at their places among `size`. In a trace, a place beyond is dropped."""
    xp: Any = np if is_concrete((values, places)) else jnp
    values, shape = xp.asarray(values), (*values.shape[:-1], size)

    def total(x: Any) -> Any:
        if xp is jnp:
            return jnp.zeros(shape, x.dtype).at[..., places].add(x, mode="drop")
        np.add.at(sums := np.zeros(shape, x.dtype), (..., np.asarray(places)), x)
        return sums

    if not repeats and xp is jnp:
        zeros = jnp.zeros(shape, values.dtype)
        return zeros.at[..., distinct(jnp.asarray(places), size)].set(
            values, mode="drop", unique_indices=True
        )
    if not repeats or values.dtype.kind == "c":
        return total(values)
    fixed = values if xp is np else lax.stop_gradient(values)
    with np.errstate(all="ignore"):
        # Adding this rounds the terms to one grid, on which their sum is exact (Rump).
        coarse = 2 * total(abs(fixed))[..., places]
        coarse = xp.where(coarse < np.finfo(values.dtype).max / 2, coarse, 0)
        high = (fixed + coarse) - coarse
        sums = total(high) + total(values - high)
    return sums if xp is np else added(sums, _of_units(total(_in_units(fixed))))


def _in_units(x: Array) -> Array:
    """A subnormal number as a multiple of the least, and any other as 0."""
    bits = bitcast(x, f"int{8 * x.dtype.itemsize}")
    units = (bits & jnp.iinfo(bits.dtype).max).astype(x.dtype)
    return jnp.where(is_subnormal(x), jnp.where(bits < 0, -units, units), 0)


def _of_units(units: Array) -> Array:
    info = jnp.finfo(units.dtype)
    small = bitcast(abs(units).astype(f"int{info.bits}"), units.dtype)
    normal = lax.optimization_barrier(units * info.eps) * info.tiny
    return jnp.where(abs(units) < 1 / info.eps, jnp.where(units < 0, -small, small), normal)
