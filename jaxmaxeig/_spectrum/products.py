"""The leading eigenvalues of a chain, from products with it.

A Krylov space of a chain that mixes quickly finds them at once. By modulus they may crowd along a
circle, where no polynomial of a low degree tells them apart. Ever higher powers of the matrix then
prepare its start, as only the leading ones survive those.
"""

from typing import NamedTuple

from jax import Array

from .._jax import control, xp
from .._jax.namespace import zeros_as
from .._numerics import Wide
from .._numerics.arrays import where
from .._problem.paths import closed_classes
from .chain import KilledChain
from .krylov import Goal, of_krylov_space
from .modes import Order, Triples, picked
from .operators import Deflation, Product
from .ritz import Candidates

# The digits that a restart must gain, if elimination or powers can take over, and otherwise.
PACE, LAST_PACE = 0.2, 0.015
# The columns are made orthogonal again after so many products.
STRETCH = 32
# The powers of one attempt may read so many entries, which takes some ten seconds on a CPU.
WORK = 2**34


class _Attempt(NamedTuple):
    found: Candidates
    stretches: Array
    going: Array


def by_products(given: KilledChain, h: Wide, vectors: bool, wanted: Array) -> Candidates:
    A, unit = given.in_unit()
    order = Order.of(A, A.largest_sum.top / unit)
    T = Product.of(A, A.diagonal, h)
    no = wanted & False
    goal = Goal(
        keys=lambda z: order.of_chain(z, 0, A.n),
        locked=xp.zeros(0, unit.dtype),
        zeros=xp.int32(0),
        norm=2 * xp.ones_like(unit),
        ignores=lambda z, error: xp.zeros(z.shape, bool),
        wary=no,
        could_move=lambda z: no,
        pace=PACE if A.rates.factorises else LAST_PACE,
    )

    def attempt(stretches: Array) -> Candidates:
        def filtered(X: Array, right: Array) -> Array:
            return _powered(T, A.largest_sum.top / unit, stretches, X, right)

        return of_krylov_space(A, T, Deflation.none(A), goal._replace(filtered=filtered), vectors)

    def further(old: _Attempt) -> _Attempt:
        found = attempt(old.stretches)
        stretches = 4 * old.stretches
        work = stretches.astype(unit.dtype) * (STRETCH * A.slots * 4.0) * max(A.n, 4096)
        return _Attempt(found, stretches, ~found.settled & (work <= WORK))

    if order.centre is None or A.prefers_products:
        found = of_krylov_space(A, T, Deflation.none(A), goal, vectors)
    else:
        blank = zeros_as(attempt, xp.int32(0))
        found = control.while_going(further, _Attempt(blank, xp.int32(16), wanted)).found
    found = found.with_forward_errors(T, h) if vectors else found
    triples = _with_zeros(given, found.triples)
    triples = picked(
        triples, order.sort(triples.z, order.of_chain(triples.z, 0, A.n) - triples.reach)
    )
    return found._replace(triples=triples.times(unit))


def _powered(T: Product, centre: Array, stretches: Array, X: Array, right: Array) -> Array:
    step = T._replace(diagonal=T.diagonal + centre)
    size = abs(centre) + 2

    def times(_: Array, X: Array) -> Array:
        return control.cond(right, step.times, lambda X: step.times(X, True), X) / size

    def stretch(_: Array, X: Array) -> Array:
        return where(T.states[:, None], xp.linalg.qr(control.fori_loop(0, STRETCH, times, X))[0])

    return control.fori_loop(0, stretches, stretch, X)


def _with_zeros(A: KilledChain, triples: Triples) -> Triples:
    """Those that pass for 0 are so, if there are as many closed classes."""
    suspects = (abs(triples.z) <= 4 * triples.errors) & (triples.errors < A.rounding.widest)
    zeros = A.is_never_killed.astype(xp.int32)
    likely = where(suspects, abs(triples.left)).sum(1)
    guesses = where(suspects.sum() > zeros, xp.int32(4 * A.slots))
    zeros = xp.maximum(zeros, closed_classes(A, None, likely, guesses))
    return triples.with_zeros(suspects & (suspects.sum() <= zeros))
