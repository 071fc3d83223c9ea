"""`jit` for a process that may make any number of calls.

Each compiled kernel is mapped into memory, and Linux aborts a process at 65530 mappings. JAX keeps
a function's programs for as long as the function lives, so here each program has a function of its
own, and only the last few are kept.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

# The largest programs take about a thousand mappings.
KEPT = 40


def jit(f: Callable[..., Any], static: int = 0, **compiler_options: Any) -> Callable[..., Any]:
    """So many `static` arguments come first."""

    @functools.wraps(f)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments[static:])
        types = structure, *map(jax.typeof, leaves)
        program = _program(f, arguments[:static], types, tuple(compiler_options.items()))
        return program(*arguments[static:])

    return call


@functools.lru_cache(KEPT)
def _program(f: Callable[..., Any], static: Any, types: Hashable, options: Any) -> Any:
    return jax.jit(functools.partial(f, *static), compiler_options=dict(options) or None)
