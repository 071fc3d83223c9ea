"""The leading eigenvalues of a chain, from its inverses at one pole after another.

An inverse gives its digits only to an eigenvalue at about the distance of its pole. So each round
locks the eigenvalues that it has found accurately, and moves the pole towards the first that is
still open. A crowded one draws the pole in among the eigenvalues.

An inverse shows first what is nearest to its pole, and a slow mode that turns quickly is far away.
So when k are locked, the search looks round from ever more distant poles, until they have covered
all the places where an eigenvalue could lie ahead of the last.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arithmetic import Wide
from .._arithmetic.arrays import concatenate, where
from .._plumbing import control
from .._problem.paths import closed_classes
from .levelled import Levelled
from .modes import Order, Triples, picked, sector
from .operators import Deflation, Inverse, balancing, factors_at
from .ritz import Candidates, Goal, of_krylov_space, of_whole

# Up to so many states, the whole spectrum is quick enough, and surer than a Krylov space.
WHOLE = 256
# The digits that a restart of a Krylov space must gain, and the most restarts at all poles.
PACE, RESTARTS = 0.1, 400
# Each look round covers so many times the distance of the last.
STRIDE = 16
# Just beyond Gershgorin's disc.
FAR_SIDE = -2.002


def takes_whole(A: Levelled) -> bool:
    return A.n <= max(WHOLE, 16 * A.slots)


class Search(NamedTuple):
    """The `known` eigenvalues are in order. So many `zeros` are exact, if they were `counted`.

    The `weights` balance the chain, and were `weighed` at that pole. Once it is `looking` round,
    nothing is missing within the distance `covered` of the last eigenvalue's real part.
    """

    known: Triples
    locked: Array
    pole: Array
    tolerance: Array
    zeros: Array
    counted: Array
    weights: Array
    weighed: Array
    clipped: Array
    symmetric: Array
    looking: Array
    seen_far_side: Array
    covered: Array
    restarts: Array
    complete: Array
    going: Array


def searched(
    given: Levelled, scale: Wide | None, vectors: bool, wanted: Array
) -> tuple[Triples, Search]:
    """After an H-transform by the `scale`. Without one, it gives up sooner if floats are too
    narrow for the weights."""
    A, unit = given.in_unit()
    order = Order.of(A, A.level.top / unit)

    def round_(old: Search) -> Search:
        T, old = _inverse(A, scale, old)
        deflation = Deflation.of(old.known, old.locked, T.h)
        new = _candidates(A, T, deflation, order, old, vectors)
        old = _counted(given, T, new, old)
        merged, sure = _merged(A, T, new, order, old)
        return _moved(A, T, new, order, merged, sure, patient=scale is not None)

    no, zero = wanted & False, jnp.zeros_like(unit)
    start = Search(
        known=Triples.unknown(A),
        locked=jnp.zeros(A.slots, bool),
        pole=zero + 1 / (8 * A.n),
        tolerance=zero + A.rounding.eps ** (0.73 if takes_whole(A) else 0.63),
        zeros=A.is_never_killed.astype(jnp.int32),
        counted=no,
        weights=A.ones,
        weighed=zero + (scale is None),
        clipped=no,
        symmetric=no,
        looking=no,
        seen_far_side=no,
        covered=zero,
        restarts=jnp.int32(0),
        complete=no,
        going=wanted,
    )
    end = control.while_loop(lambda search: search.going, round_, start)
    return end.known.times(unit), end


def _inverse(A: Levelled, scale: Wide | None, old: Search) -> tuple[Inverse, Search]:
    """The weights come from the pole that is furthest in."""
    factors = factors_at(A, old.pole, scale)
    again = (old.pole < old.weighed) & ~old.looking & ((old.pole > 0) | ~old.symmetric)
    weights, clipped = control.cond(
        again, lambda: balancing(A, factors), lambda: (old.weights, old.clipped)
    )
    h = Wide.of(weights) if scale is None else Wide.of(weights) * scale
    weighed = jnp.where(again, old.pole, old.weighed)
    new = old._replace(weights=weights, weighed=weighed, clipped=clipped | old.clipped)
    return Inverse(A, factors, old.pole, weights, h), new


def _keys(A: Levelled, order: Order, old: Search, z: Array, reach: Array | float = 0) -> Array:
    """A Krylov space near the root leaves the moduli of distant eigenvalues to the looks round."""
    keys = order.of_chain(z, reach, A.n)
    if order.centre is None or takes_whole(A):
        return keys
    near = (abs(z.imag) <= 4 * abs(z.real)) & (order.centre + z.real > 0)
    return jnp.where(old.looking | near, keys, Order(None).of_chain(z, reach, A.n))


def _locked_keys(A: Levelled, order: Order, old: Search) -> Array:
    return jnp.where(old.locked, _keys(A, order, old, old.known.z), jnp.inf)


def _edge(A: Levelled, order: Order, old: Search) -> Array:
    """The key of the last eigenvalue that is wanted, which near the root is its decay rate."""
    return jnp.maximum(jnp.sort(_locked_keys(A, order, old))[A.k - 1], 0)


def _is_covered(A: Levelled, order: Order, old: Search, z: Array, error: Array) -> Array:
    if takes_whole(A):
        return old.looking & (abs(z) + error < sector(A.n) / 2)
    near = abs(z + _edge(A, order, old)) + error < old.covered
    return old.looking & jnp.where(old.pole == FAR_SIDE, z.real > -1, near)


def _better_pole(A: Levelled, pole: Array, z: Array, spread: Array | float) -> Array:
    """For a Krylov space that is slow to find z. If there is none, this is the same pole.

    One that turns stands out at the distance of its frequency. A pole among the eigenvalues would
    cost a very slow one its digits.
    """
    distance, size, frequency = abs(pole - z.real), abs(z), abs(z.imag)
    nearer = jnp.maximum(jnp.clip(2 * spread, distance / 512, distance / 2), frequency / 2)
    inward = jnp.minimum(z.real + nearer, z.real / 2)
    inward = jnp.where(size > A.rounding.eps**0.33, inward, pole)
    better = jnp.where(
        frequency > -z.real, frequency / 2, jnp.where(pole > 4 * size, size / 2, inward)
    )
    gain = abs(better - z.real) / distance
    return jnp.where((gain > 0.7) & (gain < 2), pole, better)


def _candidates(
    A: Levelled, T: Inverse, deflation: Deflation, order: Order, old: Search, vectors: bool
) -> Candidates:
    def sort(z: Array, reach: Array, usable: Array) -> Array:
        usable &= ~_is_covered(A, order, old, z, reach)
        return order.sort(z, jnp.where(usable, order.of_chain(z, reach, A.n), jnp.inf))

    if takes_whole(A):
        return of_whole(A, T, deflation, sort)
    goal = Goal(
        keys=partial(_keys, A, order, old),
        locked=_locked_keys(A, order, old),
        zeros=_open_zeros(old),
        norm=where(old.locked, abs(T.value(old.known.z))).max(),
        ignores=partial(_is_covered, A, order, old),
        wary=old.looking,
        could_move=lambda z: ~old.looking & (_better_pole(A, old.pole, z, 0) != old.pole),
        pace=PACE,
    )
    return of_krylov_space(A, T, deflation, goal, vectors)


def _open_zeros(old: Search) -> Array:
    return old.zeros - (old.locked & (old.known.errors == 0)).sum(dtype=jnp.int32)


def _is_slow(T: Inverse, new: Candidates) -> Array:
    z = new.triples.z
    return (abs(z) < T.pole) & ~T.is_sharp(z, new.norm) & (new.triples.reach >= 0)


def _counted(given: Levelled, T: Inverse, new: Candidates, old: Search) -> Search:
    """The closed classes are counted if more eigenvalues pass for 0 than are known to be."""
    suspects = _is_slow(T, new) & (abs(new.triples.z) <= 4 * new.spread)
    needed = ~old.counted & ~old.looking & (suspects.sum() > old.zeros)

    def count() -> Array:
        likely = T.factors.solve_transposed(given.only(given.ones))
        return closed_classes(given, T.factors, likely, where(needed, jnp.int32(4 * given.slots)))

    zeros = jnp.maximum(old.zeros, control.cond(needed, count, lambda: old.zeros))
    return old._replace(zeros=zeros, counted=old.counted | needed)


def _merged(
    A: Levelled, T: Inverse, new: Candidates, order: Order, old: Search
) -> tuple[Search, Array]:
    """With the best of the locked eigenvalues and the new ones, and whether the first k are sure.

    One that is still open keeps its spread as its `reach`, to guide the next pole. In a look round
    it displaces none, as what is covered would not be found again.
    """
    found, slow = new.triples, _is_slow(T, new)
    exact = slow & (slow.sum() <= _open_zeros(old)) & (found.errors <= old.tolerance * T.pole)
    accurate = T.is_sharp(found.z, new.norm) & (found.errors <= old.tolerance * abs(found.z))
    locked = exact | accurate | slow & (T.pole <= _least_pole(A))

    dropped = _is_covered(A, order, old, found.z, new.spread) | _is_cut_pair(found.z) | new.masked
    keys = jnp.where(dropped, jnp.inf, _keys(A, order, old, found.z, found.reach))
    earlier, doubtful = _locked_keys(A, order, old), old.looking & ~locked
    ahead = (doubtful & (keys < jnp.sort(earlier)[A.k - 1])).any()
    keys = jnp.concatenate([earlier, jnp.where(doubtful, jnp.inf, where(~exact, keys))])
    found = replace(found, reach=new.spread).with_zeros(exact)
    both = concatenate([(old.known, old.locked), (found, locked & ~dropped)], -1)
    known, locked = picked(both, order.sort(both[0].z, keys)[: A.slots])
    locked &= ~_is_cut_pair(known.z)
    merged = old._replace(known=known, locked=locked, restarts=old.restarts + new.restarts)
    return merged, locked[: A.k].all() & new.settled & ~ahead


def _is_cut_pair(z: Array) -> Array:
    return (jnp.arange(len(z)) == len(z) - 1) & (z.imag > 0)


def _least_pole(A: Levelled) -> float:
    return A.rounding.tiny**0.93


def _moved(
    A: Levelled, T: Inverse, new: Candidates, order: Order, old: Search, sure: Array, patient: bool
) -> Search:
    """With the next pole."""
    old = old._replace(symmetric=new.symmetric | old.symmetric & ((T.pole < 0) | old.looking))
    following = where(sure, _looking(A, order, old), _closer(A, T, new, old, patient))
    going = following.going & (following.restarts < RESTARTS) & jnp.isfinite(following.pole)
    return following._replace(going=going, pole=jnp.where(going, following.pole, old.pole))


def _closer(A: Levelled, T: Inverse, new: Candidates, old: Search, patient: bool) -> Search:
    """Towards the first eigenvalue that is open. If it had its chance, less is asked of it."""
    first = old.locked.argmin()
    z, spread = old.known.z[first], old.known.reach[first]
    size, sharp = abs(z), T.is_sharp(z, new.norm) & (spread < jnp.inf)
    hidden = (size < T.pole) & (size < spread)
    pole = jnp.clip(jnp.where(hidden, spread / 4096, size / 2), _least_pole(A), 1)

    if not takes_whole(A):
        rounded = new.settled & (T.pole > 0) & (16 * T.pole < size)
        pole = jnp.where(sharp & ~rounded, _better_pole(A, T.pole, z, spread), pole)
    pole = jnp.where(old.looking, T.pole, pole)
    fruitless = sharp & new.settled | old.looking
    tolerance = jnp.where(fruitless, 32 * old.tolerance, old.tolerance)
    hopeless = (tolerance > A.rounding.eps**0.2) | ~new.settled & (pole == T.pole)
    unbalanced = old.clipped & sharp & ~(old.known.errors[first] < A.rounding.eps**0.4 * size)
    return old._replace(pole=pole, tolerance=tolerance, going=~hopeless & (patient | ~unbalanced))


def _looking(A: Levelled, order: Order, old: Search) -> Search:
    """From the next distant pole, unless all is covered."""
    new = old._replace(looking=old.looking | True)
    edge, angle = _edge(A, order, new), sector(A.n)
    distance = old.pole + edge
    covered = jnp.where(old.looking, distance, jnp.minimum(distance, 2 * edge))
    covered = jnp.maximum(old.covered, where(old.pole != FAR_SIDE, covered))

    # How far from the root an eigenvalue can lie, if it is ahead of the last.
    farthest, far_side = jnp.minimum(jnp.sqrt(2 * edge), edge / angle), old.looking & False
    if (c := order.centre) is not None:
        farthest = jnp.where(c > 1, jnp.minimum(jnp.sqrt(2 * edge / (1 - 1 / c)), 2), 2)
        farthest = where((A.k > 1) | (c < 1), farthest)
        far_side = (farthest > 1.8) & ~old.seen_far_side
        covered = jnp.where(covered >= 2 * edge / angle, jnp.maximum(covered, angle / 2), covered)

    turning = ~old.symmetric & (2 * covered < farthest) & (not takes_whole(A))
    pole = jnp.minimum(STRIDE * covered, 0.501 * farthest) - edge
    pole = jnp.where(abs(pole) < edge / 8, edge / 8, pole)
    pole = jnp.where(far_side, 1 if takes_whole(A) else FAR_SIDE, pole)
    going = far_side | turning
    seen = old.seen_far_side | far_side
    return new._replace(
        pole=pole, covered=covered, seen_far_side=seen, complete=~going, going=going
    )
