"""Where a program runs: the platform that it is tuned for, and the device of its arguments.

A CPU does best with the least work, and an accelerator with the fewest kernels. Both algorithms are
right on either, so a wrong guess costs only time.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from .host import is_staging, untraced
from .namespace import is_numpy

# Outside a trace the arrays show it. Unlike a `ContextVar`, this is in the key of `jit`'s cache.
PLATFORM = jax.make_user_context()
NAMES = "cpu", "gpu", "cuda", "rocm", "tpu"


def known_platform() -> str | None:
    if (chosen := os.environ.get("JAXMAXEIG_PLATFORM")) and chosen not in NAMES:
        raise ValueError(f"JAXMAXEIG_PLATFORM must be one of {', '.join(NAMES)}, got {chosen!r}")
    return chosen or PLATFORM.value


def on_cpu() -> bool:
    """For the program that is being traced. Under a caller's `jit` it is a guess."""
    return is_numpy() or (known_platform() or default_platform()) == "cpu"


def on_tpu() -> bool:
    """Likewise. Its arithmetic is coarser, so a program that is exported to one must say so."""
    return not is_numpy() and (known_platform() or default_platform()) == "tpu"


def default_platform() -> str:
    chosen = jax.config.jax_default_device or jax.default_backend()
    return chosen if isinstance(chosen, str) else chosen.platform


P = ParamSpec("P")
T = TypeVar("T")


def committed_device(tree: Any) -> Any:
    """The one device that the caller has put some of these arrays on, or None."""
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]
    concrete = (x for x in untraced(arrays) if not isinstance(x, jax.core.Tracer))
    placed = (x for x in concrete if getattr(x, "committed", False))
    devices = set().union(*(x.devices() for x in placed))
    return devices.pop() if len(devices) == 1 and not is_staging() else None


def beside_its_arguments(f: Callable[P, T]) -> Callable[P, T]:
    """An array that passes through NumPy forgets its device. This remembers it."""

    @functools.wraps(f)
    def there(*arguments: P.args, **keywords: P.kwargs) -> T:
        if (device := committed_device((arguments, keywords))) is None:
            return f(*arguments, **keywords)
        with jax.default_device(device):
            return jax.device_put(f(*arguments, **keywords), device)

    return there
