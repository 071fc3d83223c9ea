"""Concrete input that is not what the caller means. These checks compile nothing."""

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from .._core.status import ConventionWarning
from .._core.warn import warn
from .._plumbing import is_concrete
from .entries import Entries

# A convention belongs to the source of a batch, so this many of its members show it.
SAMPLE = 256
# Published rates are rounded, so a sum this near to 0 or 1 counts as meant.
NEAR = 1e-3
TRANSPOSE = "Entry (i, j) must lead from state i to state j: transpose it"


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
    matrix: Matrix, faults: dict[str, Callable[[Entries], np.ndarray]]
) -> np.ndarray | None:
    """The members that have one of these faults, if any do. If all do, it raises the message."""
    if (sample := _sample(matrix)) is None:
        return None
    for message, fault in faults.items():
        if (members := fault(sample)).any():
            if members.all():
                raise ValueError(message)
            warn(f"in some members, {message}", ConventionWarning)
            return fault(matrix._on_host() or sample)
    return None


def by_columns(matrix: Matrix, *totals: int) -> np.ndarray | None:
    """Refuse a matrix whose columns sum as the rows of a chain should: to a total, or less."""
    message = "the matrix's columns sum to {}, but some of its rows to more. " + TRANSPOSE
    faults: dict[str, Callable[[Entries], np.ndarray]]
    faults = {message.format(total): partial(_is_transposed, total=total) for total in (0, 1)}
    for total in totals:
        faults[message.format(f"at most {total}")] = partial(_only_columns_lose, total=total)
    return _refused(matrix, faults)


def misread_rates(generator: Matrix) -> np.ndarray | None:
    """Refuse rates that are a transposed chain, or have a loss on their diagonal."""

    def transposed(entries: Entries) -> np.ndarray:
        found = _is_transposed(entries, 0) | _is_transposed(entries, 1)
        # With no diagonal they may well be rates.
        if (found & ~entries.diagonal.any(-1)).any():
            warn(
                f"the rates' columns sum to 1, but their rows do not. {TRANSPOSE}",
                ConventionWarning,
            )
        return found & entries.diagonal.any(-1)

    leaks = (
        "a Generator ignores the diagonal of its rates, but this one makes rows sum to less than "
        "0. Use Generator.from_matrix(Q) to keep that loss as killing, or set the diagonal to 0"
    )
    columns = f"the rates' columns sum to 0 or 1, but their rows do not. {TRANSPOSE}"
    return _refused(generator, {columns: transposed, leaks: _leaks})


def _is_transposed(entries: Entries, total: int) -> np.ndarray:
    """Rows that only lose mass miss their sums, all together, by no more than the columns do."""
    near = NEAR * (total or abs(entries.diagonal))
    columns = abs(entries.sums(0) - total)
    if not (fits := (columns <= near).all(-1)).any():
        return fits
    rows = abs(entries.sums(1) - total)
    fits &= (rows.sum(-1) > 100 * columns.sum(-1)) & (rows > near).any(-1)
    # With rates of 0 and 1 alone, such sums are a coincidence.
    return fits & entries.sums(0, lambda x: (x != 0) & (x != 1)).any(-1)


def _only_columns_lose(entries: Entries, total: int) -> np.ndarray:
    """Whether rows would have births, where no column of any member has.

    Rates may mean births. So they must also be probabilities less 1, or have a column that loses
    nothing.
    """
    diagonal = entries.diagonal
    columns = entries.sums(0) - total
    near = NEAR * (total or abs(diagonal))
    if not (columns <= near).all():
        return np.array(False)
    rows = entries.sums(1) - total
    # A little round-off beside an empty diagonal is no birth.
    births = (rows > 2 * near).any(-1) & (rows.max(-1) > NEAR * abs(columns).max(-1))
    probabilities = (diagonal >= total - 1).all(-1)
    conserving = ((abs(columns) <= near) & (diagonal < 0)).any(-1) & (total == 0)
    return (births & (probabilities | conserving)).any()


def _leaks(entries: Entries) -> np.ndarray:
    diagonal = entries.diagonal
    if not (diagonal < 0).any():
        return np.array(False)
    sums = entries.sums(1)
    noise = -diagonal * np.finfo(diagonal.dtype).eps ** 0.62
    lost = (diagonal < 0) & (sums < -noise) & (abs(sums + entries.killing) > noise)
    return lost.any(-1) & (diagonal <= 0).all(-1)


@np.errstate(all="ignore")
def check_printing(matrix: Matrix, total: int, killing: np.ndarray) -> None:
    """Warn if a row misses its total by no more than its entries have lost in print."""
    if not ((abs(killing) > 5e-9) & (abs(killing) < 10 * NEAR)).any():
        return
    if (entries := _sample(matrix)) is None:
        return
    missed = abs(entries.sums(1) - total)
    near = (missed > 5e-9) & (missed < 10 * NEAR * entries.sums(1, abs))
    rows = np.argwhere(near & (missed < 0.999 * entries.sums(1, _lost_in_print)))
    if len(rows):
        first = tuple(rows[0])
        constructor = "from_probabilities" if total else "from_matrix"
        warn(
            f"row {first[-1]} sums to {entries.sums(1)[first]:.10g}, and is taken as it is. If "
            f"only the rounding of a printed table keeps that from {total}, pass "
            f"tol={1.5 * missed[near].max():.1e} to Generator.{constructor}",
            ConventionWarning,
        )


def _lost_in_print(x: np.ndarray) -> np.ndarray:
    """Half of the last place, for a number with 3 to 8 decimals. One with more was not printed."""
    lost = np.full(x.shape, -np.inf)
    noise = 2 * np.finfo(x.dtype).eps * np.maximum(abs(x), 1)
    for decimals in range(min(8, np.finfo(x.dtype).precision - 1), 1, -1):
        lost[abs(x - x.round(decimals)) <= noise] = 0.5 * 10.0**-decimals * (decimals > 2)
    return lost
