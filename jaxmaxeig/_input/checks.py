"""Arrays as people hold them, and the limit on what may be allocated."""

import functools
import math
import numbers
import operator
import os
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.status import SolveWarning, warn
from .._jax import is_concrete
from .._jax.host import on_device, with_namespace
from .._jax.programs import jit


class TooLargeError(MemoryError, ValueError):
    pass


def allocation_limit() -> float:
    """In bytes."""
    return float(os.environ.get("JAXMAXEIG_MAX_GIB", 16)) * 2**30


def check_allocation(
    what: str, shape: tuple[int, ...], dtype: Any, remedy: str = "keep a structured form"
) -> None:
    limit = allocation_limit() / 2**30
    known = (k for k in shape if not jax.export.is_symbolic_dim(k))
    needed = math.prod(known) * np.dtype(dtype).itemsize / 2**30
    if needed > limit:
        raise TooLargeError(
            f"{what} is too large: shape {shape} needs {needed:.0f} GiB of memory, above the limit "
            f"of {limit:g} GiB; {remedy}, or raise JAXMAXEIG_MAX_GIB"
        )


def as_count(value: Any, name: str, least: int) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a static integer, got {value!r}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}")
    return count


def as_numbers(x: Any, name: str) -> Any:
    """x as a float or complex array, left on the host if it is there.

    Integers and booleans become the default float.
    """
    if isinstance(x, list | tuple | jax.core.Tracer) and not is_concrete(x):
        x = jnp.asarray(x)
    if not isinstance(x, jax.Array):
        x = _in_range(_from_host(x, name), name)
    if x.dtype.kind != "f" and not jnp.issubdtype(x.dtype, jnp.inexact):
        return x.astype(float)
    return x.astype(np.float32) if x.dtype.itemsize < 4 else x


def as_array(x: Any, name: str) -> Array:
    """The same as a JAX array. A Python float stays weakly typed."""
    numbers = as_numbers(x, name)
    return on_device(float(numbers) if isinstance(x, float) else numbers)


def _in_range(x: np.ndarray, name: str) -> np.ndarray:
    """With NaN for a number that would underflow in JAX's floats, as it may decide the answer."""
    dtype = jax.dtypes.canonicalize_dtype(float if x.dtype == np.longdouble else x.dtype)
    if dtype == x.dtype:
        return x
    with np.errstate(all="ignore"):
        rounded = x.astype(dtype)
    lost = (abs(x) < np.finfo(dtype).tiny) & (rounded != x)
    if lost.any():
        warn(
            f"{name} has an entry below the range of {dtype}, which counts as NaN. Turn on JAX's "
            f"float64 if it is off or, if such entries do not matter, pass astype('{dtype}')",
            SolveWarning,
        )
    return np.where(lost, np.nan, x.astype(float) if x.dtype == np.longdouble else x)


def is_missing(entry: Any) -> bool:
    """Whether it is pandas' mark for an empty cell."""
    return "pandas" in sys.modules and entry is sys.modules["pandas"].NA


def check_unmasked(x: Any, name: str) -> None:
    """NumPy would read what a masked array hides, also within a list. A masked number is NaN."""
    level = [x]
    while level:
        if np.ma.MaskedArray in set(map(type, level)) and any(map(np.ma.is_masked, level)):
            raise ValueError(f"{name} has masked entries; fill them, or leave states out by mask=")
        # The rows of a long table are not opened.
        nested = isinstance(level[0], list | tuple) and level[0] and np.iterable(level[0][0])
        level = [part for parts in level if np.iterable(parts) for part in parts] if nested else []


def _from_host(x: Any, name: str) -> np.ndarray:
    check_unmasked(x, name)
    try:
        array = np.asarray(x)
    except ValueError:
        raise ValueError(f"{name} is ragged: its rows differ in length") from None
    if array.dtype == object:
        missing = np.array(list(map(is_missing, array.flat)), bool).reshape(array.shape)
        array = np.where(missing, np.nan, array)
        for entry in array.flat:
            if not isinstance(entry, numbers.Number | np.bool_):
                kind = "text" if isinstance(entry, str | bytes) else type(entry).__name__
                raise TypeError(f"{name} must be numeric, but holds {kind}: {entry!r:.40}")
        return array.astype(complex if any(isinstance(e, complex) for e in array.flat) else float)
    if array.dtype.kind in "US":
        raise TypeError(f"{name} must be numeric, but holds text (strings)")
    if array.dtype.kind in "mM" or array.dtype.names:
        raise TypeError(f"{name} must be numeric, but has dtype {array.dtype}")
    if array.dtype.kind in "biu":
        return array.astype(float)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def as_square(x: Any, name: str) -> Any:
    array = as_numbers(x, name)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2]:
        empty = " is empty, and" if array.size == 0 else ""
        raise ValueError(
            f"{name}{empty} must be square, of shape (..., n, n); got shape {array.shape}"
        )
    if array.shape[-1] == 0:
        raise ValueError(f"{name} is empty: it has shape {array.shape}")
    return array


@functools.partial(jit, static=1)
def _repeated(length: int, scalar: Array) -> Array:
    return jnp.broadcast_to(scalar, (length,))


def as_vector(x: Any, name: str, length: int) -> Array:
    """x with a last axis of that length; a scalar fills it."""
    array = as_array(x, name)
    if array.ndim == 0:
        # A weak type, which NumPy lacks, lets the other arrays choose the precision.
        if jax.typeof(array).weak_type:
            return _repeated(length, array)
        xp, scalar = with_namespace(array)
        return on_device(xp.broadcast_to(scalar, (length,)))
    if array.shape[-1] != length:
        raise ValueError(f"{name} must have length {length}, got shape {array.shape}")
    return array
