"""What the caller gets beside the numbers: labels, and warnings outside a trace."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from .._core import is_ok
from .._core.status import (
    LOST_COLUMN,
    LOST_TIME,
    LOST_VECTOR,
    SolveWarning,
    describe_failures,
    warn,
)
from .._forms.matrix import Matrix
from .._jax import is_concrete
from .._jax.host import part_of, untraced


def labelled(result: Any, matrix: Matrix) -> Any:
    states = matrix._labels.states
    return result if states is None else replace(result, labels=tuple(states))


def warn_of_failures(status: Array, *vectors: Any) -> None:
    """Also of the members that are ok, but have lost one of these vectors."""
    if not is_concrete(status):
        return
    if failures := describe_failures(np.asarray(status)):
        warn(failures, SolveWarning)
    if count := np.count_nonzero(lost_vectors(status, *vectors)):
        among = f"for {count} of {status.size} members, " if status.ndim else ""
        warn(among + LOST_VECTOR, SolveWarning)


def warn_of_lost_columns(status: Array, *vectors: Any) -> None:
    known = untraced(vectors)
    if is_concrete((status, known)):
        lost = (np.isnan(part_of(x, np.s_[..., 0, :])).any(-1) for x in jax.tree.leaves(known))
        if any((members & is_ok(np.asarray(status))).any() for members in lost):
            warn(LOST_COLUMN, SolveWarning)


def warn_of_lost_times(status: Array, times: Array) -> None:
    known = untraced(times)
    if not is_concrete((status, known)):
        return
    if np.isnan(np.asarray(known)[is_ok(np.asarray(status))]).any():
        warn(LOST_TIME, SolveWarning)


def lost_vectors(status: Array, *vectors: Any) -> Any:
    """A lost vector is NaN throughout, like all that comes from it, so one entry shows that."""
    known = untraced(vectors)
    lost = np.zeros(status.shape, bool)
    for x in filter(is_concrete, jax.tree.leaves(known)):
        if x.size:
            lost |= np.isnan(part_of(x, (..., *[0] * (x.ndim - status.ndim))))
    return lost & is_ok(np.asarray(status))
