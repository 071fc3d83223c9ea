"""`jit` for a process that may make any number of calls.

Each compiled kernel is mapped into memory, and Linux aborts a process at 65530 mappings. JAX keeps
a function's programs for as long as the function lives, so here each program has a function of its
own, and only the last few are kept.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from .devices import PLATFORM, default_platform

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


# Up to so many numbers, a solve takes about a millisecond even if it is not optimised.
TINY = 2**13
QUICKLY = {
    "xla_backend_optimization_level": 0,
    # Fewer modules, and one kernel instead of three for a reduction.
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    # XLA's older code generator for CPUs, which later versions lack.
    "xla_cpu_use_fusion_emitters": False,
}


def compiled(f: Callable[..., Any], size: int, static: int) -> Any:
    """`jit` outside a trace, where a CPU compiles a tiny `size` for a short wait, not for speed."""
    return _jitted(f, size <= TINY, static, default_platform())


@functools.cache
def _jitted(f: Callable[..., Any], tiny: bool, static: int, platform: str) -> Any:
    @functools.wraps(f)
    def traced(*arguments: Any) -> Any:
        with PLATFORM(platform):
            return f(*arguments)

    # On a GPU, these options would leave the kernels unoptimised too.
    options = _known_options() if tiny and platform == "cpu" else {}
    return jit(traced, static, **options)


@functools.cache
def _known_options() -> dict[str, Any]:
    """Options come and go with XLA's versions, and no call lists them. Drop them from the end until
    the rest are known."""
    options = dict(QUICKLY)
    while options:
        try:
            jax.jit(lambda: None, compiler_options=options).lower().compile()
            break
        except jax.errors.JaxRuntimeError:
            options.popitem()
    return options
