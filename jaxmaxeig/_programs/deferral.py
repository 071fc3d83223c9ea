"""How `sweep` learns from the solver which members need the second pass, so as to leave it out.

A solve can report only from the trace in which `sweep` has called the caller's function. Within a
further `jit`, `grad`, `vmap` or loop it has both passes.
"""

import functools
import operator
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import jax
from jax import Array
from jax.extend.core import get_opaque_trace_state

_REPORTS: ContextVar[tuple[Any, list[Any]] | None] = ContextVar("reports", default=None)


def with_unfinished(fn: Callable[[Any], Any], defer: bool, member: Any) -> tuple[Any, Array | None]:
    """fn(member), and whether one of its solves has deferred work that it needs, if any could."""
    reports: list[Any] = []
    token = _REPORTS.set((get_opaque_trace_state(), reports) if defer else None)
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
    return unfinished if trace == get_opaque_trace_state() else None
