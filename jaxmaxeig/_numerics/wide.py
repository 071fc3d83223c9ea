"""Floats with an integer exponent of their own, so that nothing overflows or underflows.

A Perron vector can span 1e-15000, and so can the fill-in of an elimination. `Wide` rounds
exactly as the underlying float does, and has enough of the array interface that one piece of
code runs in either arithmetic.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from .._jax import pytree, xp
from .._jax.namespace import is_numpy, only_in_jax
from .bits import bitcast, flushed

# A float array or a Wide one.
Number = Any


def _integer(dtype: Any) -> Any:
    return xp.dtype(f"int{xp.finfo(dtype).bits}")


def _bias(dtype: Any) -> int:
    return 1 << (xp.finfo(dtype).bits - 4)


def _power_of_two(k: Array, dtype: Any) -> Array:
    """2**k exactly, for k up to the largest exponent; 0 below the normal range."""
    info = xp.finfo(dtype)
    return bitcast(xp.maximum(k + (info.maxexp - 1), 0) << info.nmant, info.dtype)


@only_in_jax
@jax.jit
def _normalized(m: Array, e: Array) -> Wide:
    if xp.iscomplexobj(m):
        modulus = _normalized(abs(m), e)
        return Wide(modulus.m * xp.sign(m), modulus.e)
    info = xp.finfo(m.dtype)
    special = 2 * info.maxexp - 1
    bits = bitcast(m, e.dtype)
    field = (bits >> info.nmant) & special
    excess = xp.where((field == 0) | (field == special), 0, field - (info.maxexp - 1))
    m = bitcast(xp.where(field == 0, 0, bits - (excess << info.nmant)), m.dtype)
    return Wide(m, xp.where(field == 0, 0, e + excess))


@only_in_jax
@jax.jit
def _add(x: Wide, y: Wide) -> Wide:
    e = xp.maximum(x.e, y.e)
    return _normalized(x.aligned(e) + y.aligned(e), e)


@pytree
class Wide:
    """The number m * 2**(e - bias). The bias makes (0, 0) zero, so padding works leafwise.

    Sums leave |m| in [1, 2). Products and quotients do not renormalize, so a product that is
    fed back into itself needs `normalized`.
    """

    m: Array
    e: Array

    @staticmethod
    def of(x: Number) -> Wide:
        if isinstance(x, Wide):
            return x
        return _normalized(x, xp.asarray(_bias(x.dtype), _integer(x.dtype)))

    @staticmethod
    def exact(x: Array) -> Wide:
        """Like `of`, but it keeps subnormal numbers, which that takes for zero."""
        info, integer = xp.finfo(x.dtype), _integer(x.dtype)
        bits = bitcast(x, integer)
        magnitude = bits & xp.iinfo(integer).max
        subnormal = magnitude < 1 << info.nmant
        m = xp.where(subnormal, xp.where(bits < 0, -magnitude, magnitude).astype(x.dtype), x)
        e = subnormal.astype(integer) * (info.minexp - info.nmant) + _bias(x.dtype)
        return _normalized(m, e)

    @staticmethod
    def exp(x: Array) -> Wide:
        """e**x for finite x."""
        k = xp.floor(x / math.log(2))
        return Wide(xp.exp(x - k * math.log(2)), k.astype(_integer(x.dtype)) + _bias(x.dtype))

    @staticmethod
    def power_of_two(k: Any, dtype: Any) -> Wide:
        e = xp.asarray(k, _integer(dtype)) + _bias(dtype)
        return Wide(xp.ones(e.shape, dtype), e)

    @staticmethod
    def infinitesimal(dtype: Any, order: float = 1) -> Wide:
        """A number far below any product of matrix entries, raised to `order`."""
        return Wide.power_of_two(-int(order * (_bias(dtype) >> 5)), dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.m.shape

    @property
    def dtype(self) -> Any:
        return self.m.dtype

    @property
    def exponent(self) -> Array:
        """Without the bias."""
        return self.e - _bias(self.dtype)

    def aligned(self, e: Array) -> Array:
        """The mantissa that goes with an exponent e >= self.e."""
        return self.m * _power_of_two(self.e - e, self.dtype)

    def normalized(self) -> Wide:
        return _normalized(self.m, self.e)

    def times(self, x: Array) -> Array:
        """The float self * x. It is linear in x, and 0 where x is, however large self may be."""
        limit = 2 * xp.finfo(self.dtype).maxexp - 16
        k = xp.clip(self.e - _bias(self.dtype), -limit - 64, limit)
        half = k >> 1
        return x * (self.m * _power_of_two(half, self.dtype)) * _power_of_two(k - half, self.dtype)

    def rounded(self) -> Array:
        """The nearest float: zero or infinite outside the range of normal numbers."""
        return flushed(self.times(xp.ones((), self.dtype)))

    def in_unit(self, unit: Array) -> Array:
        """As a float multiple of Wide(1, unit); out of range it is zero, or merely huge."""
        k = xp.minimum(self.e - unit, xp.finfo(self.dtype).maxexp - 16)
        return self.m * _power_of_two(k, self.dtype)

    def scaled_by(self, unit: Array) -> Wide:
        """The inverse of `in_unit`."""
        return Wide(self.m, xp.where(self.m == 0, 0, self.e + (unit - _bias(self.dtype))))

    def log(self) -> Array:
        return xp.log(self.m) + (self.e - _bias(self.dtype)).astype(self.dtype) * math.log(2)

    def sqrt(self) -> Wide:
        m = xp.sqrt(xp.where(self.e & 1, 2 * self.m, self.m))
        return _normalized(m, (self.e >> 1) + _bias(self.dtype) // 2)

    def sum(self, axis: int) -> Wide:
        def add(x: Wide, y: Wide) -> Wide:
            e = xp.maximum(x.e, y.e)
            return Wide(x.aligned(e) + y.aligned(e), e)

        if is_numpy():
            e = self.e.max(axis, keepdims=True)
            return _normalized(self.aligned(e).sum(axis), e.squeeze(axis))
        zero = jax.tree.map(lambda a: np.zeros((), a.dtype), self)
        return lax.reduce(self, zero, add, (axis,)).normalized()

    def _like(self, other: Number) -> Wide:
        if isinstance(other, Wide):
            return other
        if isinstance(other, int | float):
            m, k = math.frexp(other)
            e = k - 1 + _bias(self.dtype) if m else 0
            return Wide(xp.asarray(2 * m, self.dtype), xp.asarray(e, self.e.dtype))
        return Wide.of(xp.asarray(other, self.dtype))

    def __getitem__(self, index: Any) -> Wide:
        return Wide(self.m[index], self.e[index])

    def __neg__(self) -> Wide:
        return Wide(-self.m, self.e)

    def __abs__(self) -> Wide:
        return Wide(abs(self.m), self.e)

    def __add__(self, other: Number) -> Wide:
        return _add(self, self._like(other))

    def __sub__(self, other: Number) -> Wide:
        return _add(self, -self._like(other))

    def __mul__(self, other: Number) -> Wide:
        y = self._like(other)
        return Wide(self.m * y.m, xp.maximum(self.e + y.e - _bias(self.dtype), 0))

    def __truediv__(self, other: Number) -> Wide:
        y = self._like(other)
        return Wide(self.m / y.m, self.e - y.e + _bias(self.dtype))

    def __rtruediv__(self, other: float) -> Wide:
        return self._like(other) / self

    def __gt__(self, other: Number) -> Array:
        return (self if isinstance(other, int) and other == 0 else self - other).m > 0
