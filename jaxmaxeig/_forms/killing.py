"""A generator's killing, from the row sums of a matrix in any form."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._input.row_sums import Reading, RowSums
from .._jax.batching import over_leading_axes
from .._jax.host import is_on_host
from .._jax.programs import jit
from .matrix import Matrix

# From the row sums and a tolerance.
Rule = Callable[[RowSums, Any], Reading]


def reading_of(A: Matrix, rule: Rule, tolerance: Any) -> Reading:
    """Where it can, it works on the host, and compiles nothing."""
    entries = A._on_host() if is_on_host((A, tolerance)) else None
    if entries is None:
        return _in_a_trace(rule, A._as_leaves(), tolerance)
    with np.errstate(all="ignore"):
        top, *rows = rule(entries.row_sums(A.dtype), jax.device_get(tolerance))
    return Reading(top, *(x.astype(A.dtype, copy=False) for x in rows))


@functools.partial(jit, static=1)
def _in_a_trace(rule: Rule, matrix: Matrix, tolerance: Any) -> Reading:
    def one(given: tuple[Matrix, Any]) -> Reading:
        member, tolerance = given
        A = member._problem(member.dtype)
        top, killing, *rest = rule(A.given_sums(), tolerance)
        # The derivatives remain those of the matrix.
        moved = jnp.where(jnp.isfinite(killing), lax.stop_gradient(A.row_sums) - A.row_sums, 0)
        return Reading(jnp.asarray(top, killing.dtype), *member._outward((killing + moved, *rest)))

    ranks = matrix._member_ranks(), None if tolerance is None else 0
    return over_leading_axes(one, (matrix, tolerance), ranks)
