"""Warnings about concrete input that is very likely not what the caller means.

They read `Entries` on the host, compile nothing, and change no result.
"""

import math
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
def check_orientation(matrix: Matrix, *totals: int) -> None:
    """Warn if the columns sum as the rows of a chain should: to one of these totals, or less."""
    if (entries := _sample(matrix)) is None or _warns_of_columns(entries):
        return
    for total in totals:
        if _only_columns_lose(entries, total):
            return warn(
                f"the matrix's columns sum to at most {total}, but some of its rows to more. "
                f"{TRANSPOSE}",
                ConventionWarning,
            )


@np.errstate(all="ignore")
def check_rates(generator: Matrix) -> None:
    """Warn if its rates look like a transposed chain, or have a loss on their diagonal."""
    if (entries := _sample(generator)) is None or _warns_of_columns(entries):
        return
    if _leaks(entries):
        warn(
            "a Generator ignores the diagonal of its rates, but this one makes rows sum to less "
            "than 0. Use Generator.from_matrix(Q) to keep that loss as killing",
            ConventionWarning,
        )


@np.errstate(all="ignore")
def check_signs(matrix: Matrix) -> None:
    """Warn of a Laplacian, whose greatest eigenvalues say nothing of how its graph mixes."""
    if (entries := _sample(matrix)) is None or entries.killing is not None:
        return
    diagonal = entries.diagonal
    if (diagonal < 0).any() or not (diagonal > 0).any():
        return
    opposed = (entries.sums(1, lambda x: np.maximum(x, 0)) == diagonal).all()
    if opposed and (abs(entries.sums(1)) <= NEAR * diagonal).all():
        message = "the matrix looks like a graph's Laplacian L. For the gap of its walk, pass -L"
        warn(message, ConventionWarning)


def _warns_of_columns(entries: Entries) -> bool:
    if (total := _transposed(entries)) is not None:
        message = f"the matrix's columns sum to {total}, but its rows do not. {TRANSPOSE}"
        warn(message, ConventionWarning)
    return total is not None


def _transposed(entries: Entries) -> int | None:
    """0 or 1, if that is what the columns sum to and the rows do not.

    Rows that only lose mass miss their sums, in total, by no more than the columns do.
    """
    columns = entries.sums(0)
    for total in (0, 1):
        size = total or abs(entries.diagonal)
        fits = (abs(columns - total) <= NEAR * size).all(-1)
        if not fits.any():
            continue
        rows = abs(entries.sums(1) - total)
        fits &= rows.sum(-1) > 100 * abs(columns - total).sum(-1)
        fits &= (rows > NEAR * size).any(-1)
        # With rates of 0 and 1 alone, such sums are a coincidence.
        if (fits & entries.sums(0, lambda x: (x != 0) & (x != 1)).any(-1)).any():
            return total
    return None


def _only_columns_lose(entries: Entries, total: int) -> bool:
    """Whether rows would have births, where columns have none.

    Rates may mean births. So they must also be probabilities less 1, or have a column that loses
    nothing.
    """
    diagonal = entries.diagonal
    columns = entries.sums(0) - total
    near = NEAR * (total or abs(diagonal))
    if not (columns <= near).all():
        return False
    births = (entries.sums(1) - total > 2 * near).any(-1)
    # A little round-off beside an empty diagonal is no birth.
    births &= (entries.sums(1) - total).max(-1) > NEAR * abs(columns).max(-1)
    probabilities = (diagonal >= total - 1).all(-1)
    conserving = ((abs(columns) <= near) & (diagonal < 0)).any(-1) & (total == 0)
    return bool((births & (probabilities | conserving)).any())


def _leaks(entries: Entries) -> bool:
    diagonal = entries.diagonal
    if not (diagonal < 0).any():
        return False
    sums = entries.sums(1)
    noise = -diagonal * np.finfo(diagonal.dtype).eps ** 0.75
    lost = (diagonal < 0) & (sums < -noise) & (abs(sums + entries.killing) > noise)
    return bool((lost.any(-1) & (diagonal <= 0).all(-1)).any())
