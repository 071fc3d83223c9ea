"""The warning that a stationary distribution is one of many."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core import Eigenpair, is_ok
from ..._core.status import ConventionWarning, warn
from ..._forms.matrix import Matrix
from ..._input.entries import Entries, Part, closed_classes, summed
from ..._jax import is_concrete
from ..._numerics.tolerances import Tolerances


@np.errstate(all="ignore")
def check_uniqueness(matrix: Matrix, mask: Any, pair: Eigenpair) -> None:
    """Warn if several closed classes have the root, so that each has a distribution of its own."""
    if not is_concrete(pair) or (entries := matrix._on_host()) is None:
        return
    ok = is_ok(np.asarray(pair.status))
    kept = _kept(mask, entries.n)
    if not ok.any() or _has_one_closed_class(entries, kept):
        return
    pick = _picker(ok.shape, np.flatnonzero(ok))
    entries = entries.members(pick)
    kept = pick(kept, 1)
    pi = pick(pair.left_vector, 1)
    edges = entries.edges()
    limits = Tolerances(pi.dtype)
    classes = closed_classes(edges.values != 0, edges.rows, edges.columns, kept)
    member, state = np.nonzero(classes >= 0)
    _, first, number = np.unique(classes[member, state], return_index=True, return_inverse=True)

    def by_class(x: np.ndarray) -> np.ndarray:
        return np.bincount(number, x[member, state])

    sums = _kept_sums(entries, edges, kept)
    tolerance = limits.twelve_digits * (
        abs(sums) + (entries.killing is None) * abs(entries.diagonal)
    )
    lower, upper = (pick(x, 0)[:, None] for x in (pair.lower, pair.upper))
    below, above = lower - sums - tolerance, sums - upper - tolerance
    # A class's root is the mean of its row sums under its distribution, which may have had no
    # share.
    tied = (by_class(pi * below) < 0) & (by_class(pi * above) < 0)
    tied |= by_class((below > 0) | (above > 0)) == 0
    if several := np.count_nonzero(np.bincount(member[first], tied) > 1):
        among = f" for {several} of {ok.size} members" if ok.ndim else ""
        warn(
            f"the distribution is not unique{among}: the chain has several closed classes, "
            "and any mixture of theirs would do. Use v0= for the limit from a start, or "
            "mask= to choose one",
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
    classes = closed_classes(shared[None], edges.rows, edges.columns, kept[None])
    return bool(np.ptp(classes[classes >= 0]) == 0)


def _kept(mask: Any, n: int) -> np.ndarray:
    return np.ones(n, bool) if mask is None else np.asarray(mask)


def _kept_sums(entries: Entries, edges: Part, kept: np.ndarray) -> np.ndarray:
    """The row sums of the principal submatrix."""
    inside = kept[:, edges.columns]
    if entries.killing is None:
        return entries.diagonal + summed(np.where(inside, edges.values, 0), edges.rows, entries.n)
    return -entries.killing - summed(np.where(inside, 0, edges.values), edges.rows, entries.n)


def _picker(batch: tuple[int, ...], members: np.ndarray) -> Callable[[Any, int], np.ndarray]:
    """pick(x, its ndim in one member) gives these members of the batch, along one axis."""
    place = np.unravel_index(members, batch) if batch else None

    def pick(x: Any, ndim: int) -> np.ndarray:
        return np.broadcast_to(x, batch + x.shape[x.ndim - ndim :])[place]

    return pick
