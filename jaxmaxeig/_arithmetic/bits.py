"""The bits of a float as an integer, and back. A TPU cannot do that for float64, and computes them.

This is a primitive, as a branch on the platform around each use would be traced and compiled.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# By the exponent's field. Subnormal numbers count as zero.
POWERS = np.concatenate([[0], np.ldexp(1.0, np.arange(-1022, 1024)), [np.inf]])
FRACTION = 52


def bitcast(x: Array, dtype: Any) -> Array:
    return _bitcast.bind(jnp.asarray(x), dtype=jnp.dtype(dtype))


def is_nonzero(x: Array) -> Array:
    """x != 0, also for a subnormal number, which a comparison may take for zero."""
    # LLVM may turn a test of all the bits but the sign back into that comparison.
    fraction = bitcast(x, f"int{8 * x.dtype.itemsize}") & ((1 << jnp.finfo(x.dtype).nmant) - 1)
    return (x != 0) | (fraction != 0)


def is_subnormal(x: Array) -> Array:
    return is_nonzero(x) & (abs(x) < jnp.finfo(x.dtype).tiny)


def flushed(x: Array) -> Array:
    """Zero for a subnormal number, whose rounding is not relative. A CPU does that unasked."""
    return jnp.where(abs(x) < jnp.finfo(x.dtype).tiny, 0, x)


def _natively(x: Array, dtype: Any) -> Array:
    return lax.bitcast_convert_type(x, dtype)


def _by_arithmetic(x: Array, dtype: Any) -> Array:
    if dtype.itemsize < 8:
        return _natively(x, dtype)
    return _to_bits(x) if dtype.kind == "i" else _from_bits(x)


def _to_bits(x: Array) -> Array:
    size, powers = abs(x), jnp.asarray(POWERS)
    # The logarithm may be off by one.
    field = jnp.clip(jnp.floor(jnp.log2(size)) + 1023, 1, 2046).astype(jnp.int64)
    field = jnp.where(size >= powers[field + 1], field + 1, field)
    field = jnp.where(size < powers[field], field - 1, field)
    fraction = ((size / powers[field] - 1) * 2.0**FRACTION).astype(jnp.int64)
    bits = (field << FRACTION) + jnp.where((field > 0) & (field < 2047), fraction, 0)
    return jnp.where(jnp.isnan(x), -1, jnp.where(x < 0, bits | -(2**63), bits))


def _from_bits(bits: Array) -> Array:
    field = (bits >> FRACTION) & 2047
    fraction = bits & (2**FRACTION - 1)
    size = (1 + fraction.astype(jnp.float64) * 2.0**-FRACTION) * jnp.asarray(POWERS)[field]
    return jnp.where((field == 2047) & (fraction > 0), jnp.nan, jnp.where(bits < 0, -size, size))


_bitcast = Primitive("jaxmaxeig_bitcast")
_bitcast.def_impl(_natively)
_bitcast.def_abstract_eval(lambda x, dtype: x.update(dtype=dtype, weak_type=False))
ad.defjvp(_bitcast, None)
batching.defvectorized(_bitcast)
mlir.register_lowering(_bitcast, mlir.lower_fun(_natively, multiple_results=False))
mlir.register_lowering(_bitcast, mlir.lower_fun(_by_arithmetic, multiple_results=False), "tpu")
