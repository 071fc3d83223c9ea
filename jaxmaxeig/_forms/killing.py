"""A generator's killing, from the row sums of a matrix in any form."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._input.row_sums import RowSums
from .._plumbing.batching import over_leading_axes
from .._plumbing.host import is_at_hand
from .._plumbing.programs import jit
from .matrix import Matrix

# From the row sums and a tolerance to the killing, and the level that it is measured from.
Rule = Callable[[RowSums, Any], tuple[Any, Any]]


def below_zero(sums: RowSums, _: None) -> tuple[Any, int]:
    return sums.below(0), 0


def below_one(sums: RowSums, tolerance: Any) -> tuple[Any, int]:
    return sums.below(1, tolerance if tolerance is None else tolerance[..., None]), 1


def below_greatest(sums: RowSums, _: None) -> tuple[Any, Any]:
    found = sums.levelled()
    return found.killing, found.top


def killing_of(A: Matrix, rule: Rule, tolerance: Any) -> tuple[Any, Any]:
    """The killing and its level. Where it can, it works on the host, and compiles nothing."""
    entries = A._on_host() if is_at_hand((A, tolerance)) else None
    if entries is None:
        return _in_a_trace(rule, A._bare(), tolerance)
    with np.errstate(all="ignore"):
        killing, level = rule(entries.row_sums(A.dtype), jax.device_get(tolerance))
    return killing.astype(A.dtype), level


@functools.partial(jit, static=1)
def _in_a_trace(rule: Rule, matrix: Matrix, tolerance: Any) -> tuple[Array, Array]:
    def one(given: tuple[Matrix, Any]) -> tuple[Array, Array]:
        member, tolerance = given
        A = member._problem(member.dtype)
        killing, level = rule(A.given_sums(), tolerance)
        # The derivatives remain those of the matrix.
        moved = jnp.where(jnp.isfinite(killing), lax.stop_gradient(A.row_sums) - A.row_sums, 0)
        return member._outward(killing + moved), jnp.asarray(level, killing.dtype)

    ranks = matrix._member_ranks(), None if tolerance is None else 0
    return over_leading_axes(one, (matrix, tolerance), ranks)
