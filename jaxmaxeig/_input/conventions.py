"""Warnings about concrete input that is very likely not what the caller means.

They read `Entries` on the host, compile nothing, and change no result.
"""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .._core import Eigenpair, Options
from .._core.status import ConventionWarning
from .._core.warn import warn
from .._plumbing import is_concrete
from .entries import Entries, Part, closed_classes, summed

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


def _picker(batch: tuple[int, ...], members: np.ndarray) -> Callable[[Any, int], np.ndarray]:
    """pick(x, its ndim in one member) gives these members of the batch, along one axis."""
    place = np.unravel_index(members, batch) if batch else None

    def pick(x: Any, ndim: int) -> np.ndarray:
        return np.broadcast_to(x, batch + x.shape[x.ndim - ndim :])[place]

    return pick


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
        if not (fits := (abs(columns - total) <= NEAR * size).all(-1)).any():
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
    diagonal, columns = entries.diagonal, entries.sums(0) - total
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
    sums, noise = entries.sums(1), -diagonal * np.finfo(diagonal.dtype).eps ** 0.75
    lost = (diagonal < 0) & (sums < -noise) & (abs(sums + entries.killing) > noise)
    return bool((lost.any(-1) & (diagonal <= 0).all(-1)).any())


@np.errstate(all="ignore")
def check_digits(matrix: Matrix, mask: Any, options: Options, rate: Eigenpair) -> None:
    """Warn if a decay rate is lost in the rounding of a diagonal, unless it is plainly 0."""
    if options.atol is not None or not is_concrete((rate, options)):
        return
    width, size = np.subtract(rate.upper, rate.lower), abs(np.asarray(rate.value))
    vague = width > size * (0.5 if options.rtol is None else np.maximum(options.rtol, 0.5))
    # The diagonal of P - I was rounded as P's, which is coarser than the bracket allows for.
    small = size < np.finfo(size.dtype).eps
    doubted = vague | small
    if not doubted.any() or (entries := matrix._on_host()) is None:
        return
    pick = _picker(doubted.shape, np.flatnonzero(doubted))
    entries, kept = entries.members(pick), pick(_kept(mask, entries.n), 1)
    edges, rounding = entries.edges(), entries.row_sums(entries.diagonal.dtype).rounding
    buried = pick(size, 0) < np.where(kept, rounding, np.inf).min(-1)
    classes = closed_classes(edges.values != 0, *edges[1:], kept)
    leaking = abs(_kept_sums(entries, edges, kept)) > rounding
    conservative = (classes >= 0) & ~np.isin(classes, classes[leaking])
    if lost := np.count_nonzero((pick(vague, 0) | buried) & ~conservative.any(-1)):
        warn(
            f"no digit of the decay rate is certain{_among(lost, doubted)}: it is below the "
            "rounding of the matrix's diagonal. Pass Generator(rates, killing), or "
            "Generator.from_matrix(Q), to keep its digits",
            ConventionWarning,
        )


@np.errstate(all="ignore")
def check_uniqueness(matrix: Matrix, mask: Any, pair: Eigenpair) -> None:
    """Warn if several closed classes have the root, so that each has a law of its own."""
    if not is_concrete(pair) or (entries := matrix._on_host()) is None:
        return
    ok, kept = np.asarray(pair.status) == 0, _kept(mask, entries.n)
    if not ok.any() or _has_one_closed_class(entries, kept):
        return
    pick = _picker(ok.shape, np.flatnonzero(ok))
    entries, kept, law = entries.members(pick), pick(kept, 1), pick(pair.left_vector, 1)
    edges, eps = entries.edges(), np.finfo(law.dtype).eps
    classes = closed_classes(edges.values != 0, *edges[1:], kept)
    member, state = np.nonzero(classes >= 0)
    _, first, number = np.unique(classes[member, state], return_index=True, return_inverse=True)

    def by_class(x: np.ndarray) -> np.ndarray:
        return np.bincount(number, x[member, state])

    sums = _kept_sums(entries, edges, kept)
    noise = eps**0.75 * (abs(sums) + (entries.killing is None) * abs(entries.diagonal))
    lower, upper = (pick(x, 0)[:, None] for x in (pair.lower, pair.upper))
    below, above = lower - sums - noise, sums - upper - noise
    # A class's root is the mean of its row sums under its law, which may have had no share.
    tied = (by_class(law * below) < 0) & (by_class(law * above) < 0)
    tied |= by_class((below > 0) | (above > 0)) == 0
    if several := np.count_nonzero(np.bincount(member[first], tied) > 1):
        warn(
            f"the law is not unique{_among(several, ok)}: the chain has several closed classes, "
            "and any mixture of their laws would do. Use mask= to choose one",
            ConventionWarning,
        )


def _has_one_closed_class(entries: Entries, kept: np.ndarray) -> bool:
    """Whether the edges that all members share show that already."""
    if kept.ndim > 1:
        return False
    if kept.all() and entries.is_chain():
        return True
    edges = entries.edges()
    shared = (edges.values != 0).all(tuple(range(edges.values.ndim - 1)))
    classes = closed_classes(shared[None], *edges[1:], kept[None])
    return bool(np.ptp(classes[classes >= 0]) == 0)


def _kept(mask: Any, n: int) -> np.ndarray:
    return np.ones(n, bool) if mask is None else np.asarray(mask)


def _kept_sums(entries: Entries, edges: Part, kept: np.ndarray) -> np.ndarray:
    """The row sums of the principal submatrix."""
    inside = kept[:, edges.columns]
    if entries.killing is None:
        return entries.diagonal + summed(np.where(inside, edges.values, 0), edges.rows, entries.n)
    return -entries.killing - summed(np.where(inside, 0, edges.values), edges.rows, entries.n)


def _among(count: Any, members: np.ndarray) -> str:
    return f" for {count} of {members.size} members" if members.ndim else ""
