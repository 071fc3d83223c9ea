"""Where a program will run. A CPU does best with the least work, and an accelerator with the fewest
kernels. Both algorithms are right on either, so a wrong guess costs only time."""

import os

import jax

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
