"""How many eigenvalues have exactly the modulus of the root. Only the pattern can show that.

A class with the period d has d of them, if its root is that of the whole matrix. So it is for each
class that is closed and never killed.
"""

from typing import NamedTuple

from jax import Array

from .._jax import control, xp
from .._numerics.arrays import where
from .._numerics.bits import is_nonzero
from .._problem.paths import Paths, closed_classes
from .chain import KilledChain
from .modes import Modes, in_floats
from .real_form import moduli

# A walk through a class is given up once it has visited so many states in all.
WORK = 2**33


def may_be_periodic(A: KilledChain, modes: Modes) -> Array:
    inexact = (modes.triples.errors + modes.triples.errors[0] > 0)[1 : A.k]
    return (_suspects(modes)[1 : A.k] & inexact).any(0) & A.is_chain & (modes.status <= 0)


def _suspects(modes: Modes) -> Array:
    z, errors = modes.origin + modes.triples.z, modes.triples.errors
    rounding = 16 * xp.finfo(errors.dtype).eps * abs(z[0])
    return ~(abs(z[0]) - abs(z) > 4 * (errors + errors[0]) + rounding)


def peripheral(A: KilledChain, modes: Modes) -> Array:
    triples = modes.triples
    X, Y = (moduli(in_floats(x, triples.z), triples.z) for x in (triples.right, triples.left))
    overlaps = (X * Y).sum(0)
    likely = A.masked(where(_suspects(modes) & (overlaps > 0), X * Y / overlaps).sum(1))
    factors = (
        A.rates.factor(A.with_slack(A.regularisation - A.stored)) if A.rates.factorises else None
    )
    paths = Paths.of(A, factors)

    def period(state: Array, members: Array) -> Array:
        return _period(A, paths, state, members)

    count = closed_classes(A, factors, likely, xp.int32(4 * A.slots), period)
    # If all are killed, the root belongs to a class that has the vectors to itself.
    state = (xp.arange(A.n) == likely.argmax()) & (count == 0)
    members = paths.upstream(state) & paths.downstream(state)
    isolated = where(~members, likely).sum() < A.rounding.eight_digits
    return count + where(isolated, period(state, members))


class _Walk(NamedTuple):
    """When each state was first `reached`, or -1. The `period` is 0 until a cycle has closed."""

    reached: Array
    time: Array
    period: Array
    going: Array


def _period(A: KilledChain, paths: Paths, state: Array, members: Array) -> Array:
    """The greatest common divisor of the delays with which walks from the state arrive."""
    successors = paths.edges.transpose(A.ones).matvec

    def step(old: _Walk) -> _Walk:
        arrived = members & (successors((old.reached == old.time).astype(A.stored.dtype)) > 0)
        reached = xp.where(arrived & (old.reached < 0), old.time + 1, old.reached)
        delays = where(arrived, old.time + 1 - reached)
        rest = (delays % xp.where(old.period > 0, old.period, A.n + 1)).max()
        period = xp.where(old.time < min(WORK // A.n, A.n + 1), xp.gcd(old.period, rest), 1)
        # The same step is taken again until the period divides every delay.
        return _Walk(reached, old.time + (rest == 0), period, arrived.any() & (period != 1))

    stays = (members & _stays(A)).any()
    start = _Walk(state.astype(xp.int32) - 1, xp.int32(0), stays.astype(xp.int32), ~stays)
    return control.while_going(step, start).period


def _stays(A: KilledChain) -> Array:
    """Where the diagonal is not 0. That of a `Generator` is a sum, which has rounded."""
    origin, diagonal = A.as_given()
    if A.given is not None:
        return is_nonzero(diagonal)
    return abs(origin + diagonal) > 2 * A.rounding.row * abs(origin)
