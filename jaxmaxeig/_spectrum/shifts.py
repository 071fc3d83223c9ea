"""Where a search for the leading eigenvalues puts its next shift, and what it has ruled out."""

from typing import NamedTuple

from jax import Array

from .._jax import xp
from .._numerics.arrays import where
from .chain import KilledChain
from .modes import Order, Triples, sector
from .operators import Balance, Inverse
from .ritz import Candidates

# The most restarts of Krylov spaces, at all shifts together.
RESTARTS = 400
# Each look round covers so many times the distance of the last.
STRIDE = 16
# Just beyond Gershgorin's disc.
FAR_SIDE = -2.002


class Search(NamedTuple):
    """The `known` eigenvalues are in order. So many `zeros` are exact, if they were `counted`.

    The `balance` was `weighed` at that shift. Once it is `looking` round, nothing is missing within
    the distance `covered` of the last eigenvalue's real part.
    """

    known: Triples
    locked: Array
    shift: Array
    tolerance: Array
    zeros: Array
    counted: Array
    balance: Balance
    weighed: Array
    symmetric: Array
    looking: Array
    seen_far_side: Array
    covered: Array
    restarts: Array
    complete: Array
    going: Array


def keys_of(A: KilledChain, order: Order, old: Search, z: Array, reach: Array | float = 0) -> Array:
    """A Krylov space near the root leaves the moduli of distant eigenvalues to the looks round."""
    keys = order.of_chain(z, reach, A.n)
    if order.centre is None or A.is_taken_whole:
        return keys
    near = (abs(z.imag) <= 4 * abs(z.real)) & (order.centre + z.real > 0)
    return xp.where(old.looking | near, keys, Order(None).of_chain(z, reach, A.n))


def locked_keys(A: KilledChain, order: Order, old: Search) -> Array:
    return xp.where(old.locked, keys_of(A, order, old, old.known.z), xp.inf)


def edge_of(A: KilledChain, order: Order, old: Search) -> Array:
    """The key of the last eigenvalue that is wanted, which near the root is its decay rate."""
    return xp.maximum(xp.sort(locked_keys(A, order, old))[A.k - 1], 0)


def is_covered(A: KilledChain, order: Order, old: Search, z: Array, error: Array) -> Array:
    if A.is_taken_whole:
        return old.looking & (abs(z) + error < sector(A.n) / 2)
    near = abs(z + edge_of(A, order, old)) + error < old.covered
    return old.looking & xp.where(old.shift == FAR_SIDE, z.real > -1, near)


def better_shift(A: KilledChain, shift: Array, z: Array, spread: Array | float) -> Array:
    """For a Krylov space that is slow to find z. If there is none, this is the same shift.

    One that turns stands out at the distance of its frequency. A shift among the eigenvalues would
    cost a very slow one its digits.
    """
    distance = abs(shift - z.real)
    size = abs(z)
    frequency = abs(z.imag)
    nearer = xp.maximum(xp.clip(2 * spread, distance / 512, distance / 2), frequency / 2)
    inward = xp.minimum(z.real + nearer, z.real / 2)
    inward = xp.where(size > 4 * A.rounding.six_digits, inward, shift)
    better = xp.where(
        frequency > -z.real, frequency / 2, xp.where(shift > 4 * size, size / 2, inward)
    )
    gain = abs(better - z.real) / distance
    return xp.where((gain > 0.7) & (gain < 2), shift, better)


def least_shift(A: KilledChain) -> float:
    return A.rounding.tiny**0.93


def moved(
    A: KilledChain, T: Inverse, new: Candidates, order: Order, old: Search, sure: Array
) -> Search:
    """With the next shift."""
    old = old._replace(symmetric=new.symmetric | old.symmetric & ((T.shift < 0) | old.looking))
    following = where(sure, _looking(A, order, old), _closer(A, T, new, old))
    going = following.going & (following.restarts < RESTARTS) & xp.isfinite(following.shift)
    return following._replace(going=going, shift=xp.where(going, following.shift, old.shift))


def _closer(A: KilledChain, T: Inverse, new: Candidates, old: Search) -> Search:
    """Towards the first eigenvalue that is open. If it had its chance, less is asked of it."""
    first = old.locked.argmin()
    unlocked = old.known.z[first], old.known.reach[first]
    z, spread = where(old.locked[: A.k].all(), new.unsettled, unlocked)
    size = abs(z)
    accurate = T.is_accurate(z, new.norm) & (spread < xp.inf)
    hidden = (size < T.shift) & (size < spread)
    shift = xp.clip(xp.where(hidden, spread / 4096, size / 2), least_shift(A), 1)

    if not A.is_taken_whole:
        rounded = new.settled & (T.shift > 0) & (16 * T.shift < size)
        shift = xp.where(accurate & ~rounded, better_shift(A, T.shift, z, spread), shift)
    shift = xp.where(old.looking, T.shift, shift)
    fruitless = accurate & new.settled | old.looking
    tolerance = xp.where(fruitless, 32 * old.tolerance, old.tolerance)
    hopeless = (tolerance > 4 * A.rounding.four_digits) | ~new.settled & (shift == T.shift)
    return old._replace(shift=shift, tolerance=tolerance, going=~hopeless)


def _looking(A: KilledChain, order: Order, old: Search) -> Search:
    """From the next distant shift, unless all is covered."""
    new = old._replace(looking=old.looking | True)
    edge = edge_of(A, order, new)
    angle = sector(A.n)
    distance = old.shift + edge
    covered = xp.where(old.looking, distance, xp.minimum(distance, 2 * edge))
    covered = xp.maximum(old.covered, where(old.shift != FAR_SIDE, covered))

    # How far from the root an eigenvalue can lie, if it is ahead of the last.
    farthest = xp.minimum(xp.sqrt(2 * edge), edge / angle)
    far_side = old.looking & False
    if (c := order.centre) is not None:
        farthest = xp.where(c > 1, xp.minimum(xp.sqrt(2 * edge / (1 - 1 / c)), 2), 2)
        farthest = where((A.k > 1) | (c < 1), farthest)
        far_side = (farthest > 1.8) & ~old.seen_far_side
        covered = xp.where(covered >= 2 * edge / angle, xp.maximum(covered, angle / 2), covered)

    turning = ~old.symmetric & (2 * covered < farthest) & (not A.is_taken_whole)
    shift = xp.minimum(STRIDE * covered, 0.501 * farthest) - edge
    shift = xp.where(abs(shift) < edge / 8, edge / 8, shift)
    shift = xp.where(far_side, 1 if A.is_taken_whole else FAR_SIDE, shift)
    going = far_side | turning
    seen = old.seen_far_side | far_side
    return new._replace(
        shift=shift, covered=covered, seen_far_side=seen, complete=~going, going=going
    )
