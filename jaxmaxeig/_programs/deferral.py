"""How `sweep` learns from the solver which members need the second pass, so as to leave it out.

A solve can report only from the trace in which `sweep` has called the caller's function. Within a
further `jit`, `grad`, `vmap` or loop it has both passes.
"""

import functools
import operator
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import jax.extend.core
from jax import Array

# JAX 0.8.1 has it only in its older place.
_current_trace = (
    getattr(jax.extend.core, "get_opaque_trace_state", None)
    or vars(jax.core)["get_opaque_trace_state"]
)
_REPORTS: ContextVar[tuple[Any, list[Any]] | None] = ContextVar("reports", default=None)


def with_unfinished(fn: Callable[[Any], Any], defer: bool, member: Any) -> tuple[Any, Array | None]:
    """fn(member), and whether one of its solves has deferred work that it needs, if any could."""
    reports: list[Any] = []
    token = _REPORTS.set((_current_trace(), reports) if defer else None)
    try:
        result = fn(member)
    finally:
        _REPORTS.reset(token)
    flags = [members.any() for members in jax.tree.leaves(reports)]
    return result, functools.reduce(operator.or_, flags) if flags else None


def deferred() -> list[Any] | None:
    """Where a solve may list its unfinished members, in place of finishing them."""
    if (reports := _REPORTS.get()) is None:
        return None
    trace, unfinished = reports
    return unfinished if trace == _current_trace() else None
