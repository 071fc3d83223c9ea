"""One source for JAX and NumPy. `xp` is `jax.numpy`, or NumPy itself within `using_numpy`.

NumPy's arrays are mutable, so code that uses `xp` must not update an argument with `+=` or `&=`.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_CURRENT: ContextVar[Any] = ContextVar("namespace", default=jnp)


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        return getattr(_CURRENT.get(), name)


if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = _Namespace()

__all__ = ["barrier", "is_numpy", "only_in_jax", "stop_gradient", "using_numpy", "xp", "zeros_as"]


def is_numpy() -> bool:
    return _CURRENT.get() is np


@contextlib.contextmanager
def using_numpy() -> Iterator[None]:
    """As in JAX, NaN and infinity raise no warning."""
    token = _CURRENT.set(np)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _CURRENT.reset(token)


def only_in_jax(transformed: Any) -> Callable[..., Any]:
    """For a function under `jit` or `custom_jvp`, which NumPy runs without either."""
    plain = transformed.__wrapped__

    @functools.wraps(plain)
    def either(*arguments: Any) -> Any:
        return (plain if is_numpy() else transformed)(*arguments)

    return either


def zeros_as(f: Callable[..., Any], *given: Any) -> Any:
    """Zeros in the shape of f(*given), which only NumPy has to compute."""
    return jax.tree.map(xp.zeros_like, f(*given) if is_numpy() else jax.eval_shape(f, *given))


def barrier(tree: Any) -> Any:
    """XLA stores these arrays, and does not compute them again for each use."""
    return tree if is_numpy() else lax.optimization_barrier(tree)


def stop_gradient(tree: Any) -> Any:
    return tree if is_numpy() else lax.stop_gradient(tree)
