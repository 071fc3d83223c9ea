"""The leading eigenvalues of a chain, from its inverses at one shift after another.

An inverse gives its digits only to an eigenvalue at about the distance of its shift. So each round
locks the eigenvalues that it has found accurately, and moves the shift towards the first that is
still open. A crowded one draws the shift in among the eigenvalues.

An inverse shows first what is nearest to its shift, and a slow mode that turns quickly is far away.
So when k are locked, the search looks round from ever more distant shifts, until they have covered
all the places where an eigenvalue could lie ahead of the last.
"""

from dataclasses import replace
from functools import partial

from jax import Array

from .._jax import control, xp
from .._numerics.arrays import concatenate, where
from .._problem.paths import closed_classes
from .balancing import first_balance, inverse_at, is_always_reversible
from .chain import KilledChain
from .krylov import Goal, of_krylov_space
from .modes import Order, Triples, picked
from .operators import Deflation, Inverse
from .ritz import Candidates, of_whole
from .shifts import Search, better_shift, is_covered, keys_of, least_shift, locked_keys, moved

# The digits that a restart of a Krylov space must gain.
PACE = 0.1


def searched(given: KilledChain, labels: Array | None, vectors: bool, wanted: Array) -> Search:
    """No rate may lead from one of the classes with these `labels` to another."""
    A, unit = given.in_unit()
    order = Order.of(A, A.largest_sum.top / unit)

    def round_(old: Search) -> Search:
        T, old = _inverse(A, labels, old)
        new = _candidates(A, T, order, old, vectors)
        new = new.with_forward_errors(T, T.balance.h) if vectors else new
        old = _counted(given, T, new, old)
        merged, sure = _merged(A, T, new, order, old)
        return moved(A, T, new, order, merged, sure)

    no = wanted & False
    zero = xp.zeros_like(unit)
    start = Search(
        known=Triples.unknown(A),
        locked=xp.zeros(A.slots, bool),
        shift=zero + 1 / (8 * A.n),
        tolerance=zero
        + (2 * A.rounding.twelve_digits if A.is_taken_whole else A.rounding.ten_digits),
        zeros=A.is_never_killed.astype(xp.int32),
        counted=no,
        balance=first_balance(A),
        weighed=zero + (-xp.inf if is_always_reversible(A) else 1),
        symmetric=no,
        looking=no,
        seen_far_side=no,
        covered=zero,
        restarts=xp.int32(0),
        complete=no,
        going=wanted,
    )
    end = control.while_going(round_, start)
    return end._replace(known=end.known.times(unit))


def _inverse(A: KilledChain, labels: Array | None, old: Search) -> tuple[Inverse, Search]:
    """The balance comes from the shift that is furthest in, and the known vectors follow it."""
    anew = (old.shift < old.weighed) & ~old.looking & ((old.shift > 0) | ~old.symmetric)
    T = inverse_at(A, labels, old.shift, old.balance, anew)
    change = (old.balance.h / T.balance.h).rounded()[:, None]
    known = replace(old.known, right=old.known.right * change, left=old.known.left / change)
    weighed = xp.where(anew, old.shift, old.weighed)
    return T, old._replace(known=known, balance=T.balance, weighed=weighed)


def _candidates(A: KilledChain, T: Inverse, order: Order, old: Search, vectors: bool) -> Candidates:
    deflation = Deflation.of(old.known, old.locked)

    def sort(z: Array, reach: Array, usable: Array) -> Array:
        usable = usable & ~is_covered(A, order, old, z, reach)
        return order.sort(z, xp.where(usable, order.of_chain(z, reach, A.n), xp.inf))

    if A.is_taken_whole:
        return of_whole(A, T, deflation, sort)
    goal = Goal(
        keys=partial(keys_of, A, order, old),
        locked=locked_keys(A, order, old),
        zeros=_open_zeros(old),
        norm=where(old.locked, abs(T.value(old.known.z))).max(),
        ignores=partial(is_covered, A, order, old),
        wary=old.looking,
        could_move=lambda z: ~old.looking & (better_shift(A, old.shift, z, 0) != old.shift),
        pace=PACE,
    )
    return of_krylov_space(A, T, deflation, goal, vectors)


def _open_zeros(old: Search) -> Array:
    return old.zeros - (old.locked & (old.known.errors == 0)).sum(dtype=xp.int32)


def _is_slow(T: Inverse, new: Candidates) -> Array:
    z = new.triples.z
    return (abs(z) < T.shift) & ~T.is_accurate(z, new.norm) & (new.triples.reach >= 0)


def _counted(given: KilledChain, T: Inverse, new: Candidates, old: Search) -> Search:
    """The closed classes are counted if more eigenvalues pass for 0 than are known to be."""
    suspects = _is_slow(T, new) & (abs(new.triples.z) <= 4 * new.spread)
    needed = ~old.counted & ~old.looking & (suspects.sum() > old.zeros)

    def count() -> Array:
        likely = T.factors.solve_transposed(given.masked(given.ones))
        return closed_classes(given, T.factors, likely, where(needed, xp.int32(4 * given.slots)))

    zeros = xp.maximum(old.zeros, control.cond(needed, count, lambda: old.zeros))
    return old._replace(zeros=zeros, counted=old.counted | needed)


def _merged(
    A: KilledChain, T: Inverse, new: Candidates, order: Order, old: Search
) -> tuple[Search, Array]:
    """With the best of the locked eigenvalues and the new ones, and whether the first k are sure.

    One that is still open keeps its spread as its `reach`, to guide the next shift. In a look round
    it displaces none, as what is covered would not be found again.
    """
    found = new.triples
    slow = _is_slow(T, new)
    exact = slow & (slow.sum() <= _open_zeros(old)) & (found.errors <= old.tolerance * T.shift)
    accurate = T.is_accurate(found.z, new.norm) & (found.errors <= old.tolerance * abs(found.z))
    # To deflate one of a defective pair would hide the other's error.
    accurate &= ~(found.split & ~accurate[:, None]).any(0)
    locked = exact | accurate | slow & (T.shift <= least_shift(A))

    dropped = is_covered(A, order, old, found.z, new.spread) | _is_cut_pair(found.z) | new.masked
    keys = xp.where(dropped, xp.inf, keys_of(A, order, old, found.z, found.reach))
    earlier = locked_keys(A, order, old)
    unverified = old.looking & ~locked
    ahead = (unverified & (keys < xp.sort(earlier)[A.k - 1])).any()
    keys = xp.concatenate([earlier, xp.where(unverified, xp.inf, where(~exact, keys))])
    # What was open is found anew, and must not stay beside that.
    errors = xp.where(old.locked, old.known.errors, xp.inf)
    kept = replace(old.known, z=where(old.locked, old.known.z), errors=errors)
    found = replace(found, reach=new.spread).with_zeros(exact)
    known, locked = concatenate([(kept, old.locked), (found, locked & ~dropped)], -1)
    known, locked = picked((known, locked), order.sort(known.z, keys)[: A.slots])
    locked = locked & ~_is_cut_pair(known.z)
    merged = old._replace(known=known, locked=locked, restarts=old.restarts + new.restarts)
    return merged, locked[: A.k].all() & new.settled & ~ahead


def _is_cut_pair(z: Array) -> Array:
    return (xp.arange(len(z)) == len(z) - 1) & (z.imag > 0)
