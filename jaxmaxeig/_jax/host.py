"""Work outside a trace, where each JAX operation compiles for a new shape, and NumPy's do not."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from .tree import is_concrete

# So many numbers come from an accelerator sooner than a kernel is compiled for them.
FEW = 2**18


def is_staging() -> bool:
    """Whether a `jit` or a loop is being traced, where even a constant comes back as a tracer."""
    return isinstance(jax.lax.stop_gradient(np.float32(0)), jax.core.Tracer)


def is_eager(tree: Any) -> bool:
    """Whether a computation on these arrays would run at once, on one device."""
    for x in jax.tree.leaves(tree):
        if isinstance(x, jax.core.Tracer) or (isinstance(x, Array) and x.sharding.num_devices > 1):
            return False
    return not is_staging()


def untraced(tree: Any) -> Any:
    """The same arrays. If only `grad` traces them, their values can now be read."""
    return tree if is_concrete(tree) or is_staging() else jax.lax.stop_gradient(tree)


def value_of(x: Any) -> np.ndarray | None:
    """The array on the host, if it is concrete or only `grad` traces it."""
    x = untraced(x)
    return np.asarray(x) if is_concrete(x) else None


def is_on_host(tree: Any) -> bool:
    """Whether NumPy may as well read these arrays: each is small, or on the first CPU device."""

    def is_far(x: Any) -> bool:
        large = isinstance(x, Array) and x.size > FEW
        return large and any(device.platform != "cpu" or device.id for device in x.devices())

    return is_concrete(tree) and not any(map(is_far, jax.tree.leaves(tree)))


def with_namespace(*arrays: Any) -> tuple[Any, ...]:
    """NumPy and the arrays on the host, if they are on the host; else `jax.numpy` and the same."""
    near = is_eager(arrays) and is_on_host(arrays)
    return (np, *map(np.asarray, arrays)) if near else (jnp, *arrays)


def part_of(x: Any, place: Any) -> np.ndarray:
    """x[place] on the host, for a concrete x of which no more should be copied there."""
    if is_on_host(x):
        return np.asarray(x)[place]
    with jax.ensure_compile_time_eval():
        mesh = jax.typeof(x).sharding.mesh
        everywhere = NamedSharding(x.sharding.mesh, PartitionSpec()) if mesh.explicit_axes else None
        return np.asarray(x.at[place].get(out_sharding=everywhere))


def on_host(x: Any) -> Any:
    """If it is concrete, even within a trace."""
    return np.asarray(x) if is_concrete(x) else x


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
