"""Outside a trace, work is done on the device that the caller's arrays are committed to."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from .host import is_staging, untraced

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
