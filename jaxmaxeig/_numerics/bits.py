"""The bits of a float as an integer, and back. A TPU cannot do that for float64, and computes them.

This is a primitive of `jax.extend`, as `platform_dependent` would trace both ways at each use.
"""

from typing import Any

import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._jax import xp
from .._jax.namespace import is_numpy

# By the exponent's field. Subnormal numbers count as zero.
POWERS = np.concatenate([[0], np.ldexp(1.0, np.arange(-1022, 1024)), [np.inf]])
FRACTION = 52


def bitcast(x: Array, dtype: Any) -> Array:
    if is_numpy():
        return xp.asarray(x).view(dtype)
    return _bitcast.bind(xp.asarray(x), dtype=xp.dtype(dtype))


def is_nonzero(x: Array) -> Array:
    """x != 0, also for a subnormal number, which a comparison may take for zero."""
    if is_numpy():
        return x != 0
    # LLVM may turn a test of all the bits but the sign back into that comparison.
    fraction = bitcast(x, f"int{8 * x.dtype.itemsize}") & ((1 << xp.finfo(x.dtype).nmant) - 1)
    return (x != 0) | (fraction != 0)


def is_subnormal(x: Array) -> Array:
    return is_nonzero(x) & (abs(x) < xp.finfo(x.dtype).tiny)


def flushed(x: Array) -> Array:
    """Zero for a subnormal number, whose rounding is not relative. A CPU does that unasked."""
    return xp.where(abs(x) < xp.finfo(x.dtype).tiny, 0, x)


def _natively(x: Array, dtype: Any) -> Array:
    return lax.bitcast_convert_type(x, dtype)


def _by_arithmetic(x: Array, dtype: Any) -> Array:
    if dtype.itemsize < 8:
        return _natively(x, dtype)
    return _to_bits(x) if dtype.kind == "i" else _from_bits(x)


def _to_bits(x: Array) -> Array:
    size, powers = abs(x), xp.asarray(POWERS)
    # The logarithm may be off by one.
    field = xp.clip(xp.floor(xp.log2(size)) + 1023, 1, 2046).astype(xp.int64)
    field = xp.where(size >= powers[field + 1], field + 1, field)
    field = xp.where(size < powers[field], field - 1, field)
    fraction = ((size / powers[field] - 1) * 2.0**FRACTION).astype(xp.int64)
    bits = (field << FRACTION) + xp.where((field > 0) & (field < 2047), fraction, 0)
    return xp.where(xp.isnan(x), -1, xp.where(x < 0, bits | -(2**63), bits))


def _from_bits(bits: Array) -> Array:
    field = (bits >> FRACTION) & 2047
    fraction = bits & (2**FRACTION - 1)
    size = (1 + fraction.astype(xp.float64) * 2.0**-FRACTION) * xp.asarray(POWERS)[field]
    return xp.where((field == 2047) & (fraction > 0), xp.nan, xp.where(bits < 0, -size, size))


_bitcast = Primitive("jaxmaxeig_bitcast")
_bitcast.def_impl(_natively)
_bitcast.def_abstract_eval(lambda x, dtype: x.update(dtype=dtype, weak_type=False))
ad.defjvp(_bitcast, None)
batching.defvectorized(_bitcast)
mlir.register_lowering(_bitcast, mlir.lower_fun(_natively, multiple_results=False))
mlir.register_lowering(_bitcast, mlir.lower_fun(_by_arithmetic, multiple_results=False), "tpu")
