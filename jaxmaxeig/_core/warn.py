"""Warnings that point at the caller's own line."""

import inspect
import warnings

LIBRARIES = "jaxmaxeig", "jax", "numpy", "contextlib"


def warn(message: str, category: type[Warning]) -> None:
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in LIBRARIES:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
