"""What a search for the leading eigenvalues knows: which are locked, and where none is missing."""

from typing import NamedTuple

from jax import Array

from .._plumbing import xp
from .levelled import Levelled
from .modes import Order, Triples, sector

# Up to so many states, the whole spectrum is quick enough, and surer than a Krylov space.
WHOLE = 256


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


def keys_of(A: Levelled, order: Order, old: Search, z: Array, reach: Array | float = 0) -> Array:
    """A Krylov space near the root leaves the moduli of distant eigenvalues to the looks round."""
    keys = order.of_chain(z, reach, A.n)
    if order.centre is None or takes_whole(A):
        return keys
    near = (abs(z.imag) <= 4 * abs(z.real)) & (order.centre + z.real > 0)
    return xp.where(old.looking | near, keys, Order(None).of_chain(z, reach, A.n))


def locked_keys(A: Levelled, order: Order, old: Search) -> Array:
    return xp.where(old.locked, keys_of(A, order, old, old.known.z), xp.inf)


def edge_of(A: Levelled, order: Order, old: Search) -> Array:
    """The key of the last eigenvalue that is wanted, which near the root is its decay rate."""
    return xp.maximum(xp.sort(locked_keys(A, order, old))[A.k - 1], 0)


def is_covered(A: Levelled, order: Order, old: Search, z: Array, error: Array) -> Array:
    if takes_whole(A):
        return old.looking & (abs(z) + error < sector(A.n) / 2)
    near = abs(z + edge_of(A, order, old)) + error < old.covered
    return old.looking & xp.where(old.pole == FAR_SIDE, z.real > -1, near)
