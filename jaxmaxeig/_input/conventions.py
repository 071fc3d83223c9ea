"""Concrete input that is not what the caller means. These checks compile nothing."""

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from .._core.status import ConventionWarning, warn
from .._jax import is_concrete
from .._numerics.tolerances import Tolerances
from .entries import Entries

# A convention belongs to the source of a batch, so this many of its members show it.
SAMPLE = 256
# Published rates are rounded, so a sum this near to 0 or 1 counts as meant.
NEAR = 1e-3
TRANSPOSED = (
    "the matrix's columns sum to 0 or 1, or less, but some of its rows to more. Entry (i, j) must "
    "lead from state i to state j: transpose it. For real births, use from_matrix(Q, tol=0)"
)
LEAKS = (
    "a Generator ignores the diagonal of its rates, but this one makes rows sum to less than 0. "
    "Use Generator.from_matrix(Q) to keep that loss as killing, or set the diagonal to 0"
)


class Matrix(Protocol):
    """What these checks need of a form."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def _members(self, members: np.ndarray) -> "Matrix": ...

    def _on_host(self) -> Entries | None: ...


def _sample(matrix: Matrix) -> Entries | None:
    if is_concrete(matrix) and (count := math.prod(matrix.shape[:-2])) > SAMPLE:
        matrix = matrix._members(np.linspace(0, count - 1, SAMPLE).astype(int))
    return matrix._on_host()


@np.errstate(all="ignore")
def _refused(
    matrix: Matrix, fault: Callable[[Entries], np.ndarray], message: str, fair: bool = False
) -> np.ndarray:
    """The members that have this fault. If all have, it raises; if it may be `fair`, it warns."""
    if (sample := _sample(matrix)) is None or not (members := fault(sample)).any():
        return np.array(False)
    if fair:
        warn(message, ConventionWarning)
        return np.array(False)
    if members.all():
        raise ValueError(message)
    warn(f"in some members, {message}", ConventionWarning)
    return fault(matrix._on_host() or sample)


def by_columns(matrix: Matrix, *totals: int) -> np.ndarray:
    """Refuse a matrix whose columns sum as the rows of a chain should: to a total, or less."""
    return _refused(matrix, partial(_is_transposed, totals=totals), TRANSPOSED)


def misread_rates(generator: Matrix, has_killing: bool) -> np.ndarray:
    """Refuse rates that are a transposed chain, or have a loss on their diagonal.

    Beside a killing of their own, or with no diagonal, they may well be meant as rates alone.
    """

    def transposed(entries: Entries) -> np.ndarray:
        if (found := _is_transposed(entries)).any() and not entries.diagonal.any():
            warn(TRANSPOSED, ConventionWarning)
            return np.array(False)
        return found

    members = _refused(generator, transposed, TRANSPOSED, has_killing)
    return members | _refused(generator, _leaks, LEAKS, has_killing)


def _is_transposed(entries: Entries, totals: tuple[int, ...] = ()) -> np.ndarray:
    """Whether rows gain mass, where the columns sum to 0 or 1. For the `totals` they may sum to
    less, if all members' do. As rates may mean births, those need a further sign."""
    diagonal, sums = entries.diagonal, entries.sums(0)
    found = np.array(False)
    for total in 0, 1:
        near, columns = NEAR * (total or abs(diagonal)), sums - total
        if not (lose := (columns <= near).all(-1)).any():
            continue
        rows, full = entries.sums(1) - total, abs(columns) <= near
        # A little round-off beside an empty diagonal is no gain.
        tolerance = np.maximum(50 * columns.max(-1), NEAR * abs(columns).max(-1))
        gain = (rows > 2 * near).any(-1) & (rows.max(-1) > tolerance)
        if total in totals and lose.all():
            conserving = (full & (diagonal < 0)).any(-1) & (total == 0)
            found = found | (gain & (conserving | (diagonal >= total - 1).all(-1))).any()
        # With rates of 0 and 1 alone, such sums are a coincidence.
        if (gain := gain & full.all(-1)).any():
            found = found | gain & entries.sums(0, lambda x: (x != 0) & (x != 1)).any(-1)
    return found


def _leaks(entries: Entries) -> np.ndarray:
    diagonal = entries.diagonal
    if not (diagonal < 0).any():
        return np.array(False)
    sums = entries.sums(1)
    tolerance = -diagonal * Tolerances(diagonal.dtype).unclear_sum
    lost = (diagonal < 0) & (sums < -tolerance) & (abs(sums + entries.killing) > tolerance)
    found = lost.any(-1) & (diagonal <= 0).all(-1)
    return found & ~_is_transposed(entries) if found.any() else found


@np.errstate(all="ignore")
def check_printing(matrix: Matrix, total: int, killing: np.ndarray) -> None:
    """Warn if a row misses its total by no more than its entries have lost in print."""
    if not ((abs(killing) > 5e-9) & (abs(killing) < 10 * NEAR)).any():
        return
    if (entries := _sample(matrix)) is None:
        return
    sums = entries.sums(1)
    # Probabilities that sum to more than 1 are refused.
    missed = total - sums if total else abs(sums)
    near = (missed > 5e-9) & (missed < 10 * NEAR * entries.sums(1, abs))
    near &= missed < 0.999 * entries.sums(1, _lost_in_print)
    if near.any():
        first = tuple(np.argwhere(near)[0])
        constructor = "from_probabilities" if total else "from_matrix"
        warn(
            f"row {first[-1]} sums to {sums[first]:.10g}, and is taken as it is. If "
            f"only the rounding of a printed table keeps that from {total}, pass "
            f"tol={1.5 * missed[near].max():.1e} to Generator.{constructor}",
            ConventionWarning,
        )


def _lost_in_print(x: np.ndarray) -> np.ndarray:
    """Half of the last place, for a number with 3 to 8 decimals. One with more was not printed."""
    lost = np.full(x.shape, -np.inf)
    tolerance = 2 * np.finfo(x.dtype).eps * np.maximum(abs(x), 1)
    for decimals in range(min(8, np.finfo(x.dtype).precision - 1), 1, -1):
        lost[abs(x - x.round(decimals)) <= tolerance] = 0.5 * 10.0**-decimals * (decimals > 2)
    return lost
