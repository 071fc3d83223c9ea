"""Work outside a trace, where each JAX operation compiles for a new shape, and NumPy's do not."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .tree import is_concrete


@jax.jit
def _constant() -> bool:
    return True


def is_staging() -> bool:
    """Whether a `jit` or a loop is being traced, where even a constant comes back as a tracer."""
    return isinstance(_constant(), jax.core.Tracer)


def is_eager(tree: Any) -> bool:
    """Whether a computation on these arrays would run at once, on one device."""
    for x in jax.tree.leaves(tree):
        if isinstance(x, jax.core.Tracer) or (isinstance(x, Array) and x.sharding.num_devices > 1):
            return False
    return not is_staging()


def value_of(x: Any) -> np.ndarray | None:
    """The array on the host, if it is concrete or only `grad` traces it."""
    x = jax.lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) and not is_staging() else x
    return np.asarray(x) if is_concrete(x) else None


def with_namespace(*arrays: Any) -> tuple[Any, ...]:
    """NumPy and the arrays on the host, if that can be; else `jax.numpy` and the same arrays."""
    return (np, *map(np.asarray, arrays)) if is_eager(arrays) else (jnp, *arrays)


def on_host(x: Any) -> Any:
    return x if isinstance(x, jax.core.Tracer) else np.asarray(x)


def on_device(x: Any) -> Array:
    if isinstance(x, Array):
        return x
    # JAX may share the memory that it is given. In a trace, this stays a constant that can be read.
    with jax.ensure_compile_time_eval():
        return jax.device_put(x if isinstance(x, float) else np.array(x))


def linearly(f: Callable[[Any], Any], x: Any) -> Any:
    """f(x) for a linear f that takes NumPy's arrays and JAX's. Under `grad` alone, only the
    derivative is then compiled."""
    if not isinstance(x, jax.core.Tracer):
        return f(np.asarray(x))
    mapped = jax.custom_jvp(lambda x: f(on_host(x)))
    mapped.defjvp(lambda primals, tangents: (linearly(f, *primals), f(*tangents)))
    return mapped(x)


def grown(x: Any, extra: int, axes: int = 1) -> Any:
    """x with `extra` zeros at the end of each of its last `axes`."""

    def pad(x: Any) -> Any:
        if not isinstance(x, np.ndarray):
            widths = [(0, 0, 0)] * (x.ndim - axes) + [(0, extra, 0)] * axes
            return jax.lax.pad(x, np.zeros((), x.dtype), widths)
        # This takes a tenth of the time of `numpy.pad`.
        old = x.shape[-axes:]
        new = np.zeros(x.shape[:-axes] + tuple(n + extra for n in old), x.dtype)
        corner: Any = (..., *map(slice, old))
        new[corner] = x
        return new

    return None if x is None else linearly(pad if extra else lambda x: x, x)
