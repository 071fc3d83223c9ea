"""Outside a trace, a CPU compiles a tiny problem for a short wait rather than for speed."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from .._plumbing.platform import PLATFORM, default_platform
from .._plumbing.programs import jit
from .inputs import Inputs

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


def compiled(f: Callable[..., Any], given: Inputs, static: int) -> Any:
    """f under `jit`, with so many `static` arguments first. JAX refuses options inside a trace."""
    # An `Operator` may hold no numbers at all.
    tiny = max(sum(x.size for x in given.leaves), given.matrix._work) <= TINY
    return _jitted(f, tiny, static, default_platform())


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
    """Options come and go with XLA's versions. Drop them from the end until the rest are known."""
    options = dict(QUICKLY)
    while options:
        try:
            jax.jit(lambda: None, compiler_options=options).lower().compile()
            break
        except Exception:
            options.popitem()
    return options
