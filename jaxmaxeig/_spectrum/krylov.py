"""The leading eigenvalues of an operator, from a Krylov space that restarts towards a `Goal`."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from .._jax import control, xp
from .._jax.namespace import zeros_as
from .._numerics.arrays import scattered, where
from .._numerics.products import inner, matmul
from .._numerics.tolerances import Tolerances
from .block_krylov import Ritz, block_krylov
from .chain import KilledChain
from .operators import Deflation, Inverse, Product
from .real_form import moduli, overlaps, to_complex, to_real
from .ritz import Candidates, or_infinite, triples_of


class Goal(NamedTuple):
    """When a Krylov space will do.

    The wanted eigenvalues are those whose `keys` are among the least k, together with the keys of
    the `locked` ones. The `zeros` that the chain is known to have are not locked yet. The operator
    has at least this `norm`. Nothing is wanted where it `ignores` a z with that error. If it is
    `wary`, every Ritz value is examined. A space is left if a restart gains fewer digits than the
    `pace`, or far sooner if the shift `could_move` to a better place for that z. Its start is first
    `filtered`, given whether it is the right space's.
    """

    keys: Callable[[Array], Array]
    locked: Array
    zeros: Array
    norm: Array
    ignores: Callable[[Array, Array], Array]
    wary: Array
    could_move: Callable[[Array], Array]
    pace: float
    filtered: Callable[[Array, Array], Array] = lambda start, right: start


class _Verdict(NamedTuple):
    """`shrink` takes a residual to the error of its eigenvalue, if that is of second order."""

    going: Array
    fruitful: Array
    settled: Array
    unsettled: tuple[Array, Array]
    spread: Array
    shrink: Array
    norm: Array


class _Spaces(NamedTuple):
    """The right space and the `latest` one, each as `block_krylov` gives it."""

    turn: Array
    right: tuple[Ritz, _Verdict, Array]
    latest: tuple[Ritz, _Verdict, Array]
    going: Array


def of_krylov_space(
    A: KilledChain, T: Product | Inverse, deflation: Deflation, goal: Goal, vectors: bool
) -> Candidates:
    """Unless the `vectors` are wanted, a symmetric problem stops when its values are accurate."""
    p, rounding = A.slots, A.rounding

    def rank(values: Array) -> Array:
        tolerance = rounding.eps * xp.maximum(abs(values).max(), goal.norm)
        return goal.keys(T.to_z(values, tolerance)[0])

    def judge(ritz: Ritz) -> _Verdict:
        return _judged(A, T, goal, ritz, vectors)

    def space(old: _Spaces) -> _Spaces:
        """The right space, and then the left one if that is needed. Both share this code."""
        first = old.turn == 0

        def product(X: Array) -> Array:
            return control.cond(
                first, lambda: deflation(T.times(X)), lambda: deflation(T.times(X, True), True)
            )

        _, verdict, start = old.latest
        new = block_krylov(product, goal.filtered(start, first), rank, judge, verdict, goal.norm)
        ritz, verdict, _ = new
        again = first & ~ritz.symmetric & verdict.fruitful
        return _Spaces(old.turn + 1, where(first, new, old.right), new, again)

    start = deflation(where(T.states[:, None], scattered(A.n, p, A.stored) - 0.5))
    verdict = zeros_as(judge, Ritz.none(start))
    blank = Ritz.none(start), verdict, start
    end = control.while_going(space, _Spaces(xp.int32(0), blank, blank, xp.array(True)))
    ritz, verdict, X = end.right
    other, _, Y = end.latest

    values = ritz.values[:p]
    z, reach = T.to_z(values, rounding.eps * verdict.norm)
    Y = control.cond(ritz.symmetric, lambda: X, lambda: _matched(Y, other.values[:p], X, values))
    r = T.residuals(X, z)
    s = control.cond(ritz.symmetric, lambda: r, lambda: T.residuals(Y, z, True))
    x = moduli(X, z)
    y = moduli(Y, z)
    overlap = overlaps(Y, X, z)
    errors = (y * moduli(deflation(r), z) + x * moduli(deflation(s, True), z)).sum(0) / overlap
    condition = (x * y).sum(0) / overlap
    tolerance = rounding.attainable * verdict.norm * T.slope(z)
    errors = or_infinite(errors * verdict.shrink[:p] + tolerance * condition)
    errors = xp.where(ritz.found[:p] & (reach == 0), errors, xp.inf)
    reach = xp.where(ritz.found[:p], reach, -xp.inf)
    return Candidates(
        triples_of(T, z, errors, reach, condition, X, Y),
        residuals=(r, s),
        spread=verdict.spread[:p] + tolerance,
        norm=verdict.norm,
        symmetric=ritz.symmetric,
        settled=verdict.settled,
        unsettled=verdict.unsettled,
        restarts=ritz.restarts,
    )


def _judged(
    A: KilledChain, T: Product | Inverse, goal: Goal, ritz: Ritz, vectors: bool
) -> _Verdict:
    eps, values, residuals = A.rounding.eps, ritz.values, ritz.residuals
    norm = xp.maximum(where(ritz.found, abs(values)).max(), goal.norm)
    z, _ = T.to_z(values, eps * norm)
    slope = T.slope(z)
    places = xp.arange(len(z))
    spread = residuals * slope
    counts = ritz.found & ~goal.ignores(z, spread)
    keys = xp.where(counts, goal.keys(z), xp.inf)
    last = xp.sort(xp.concatenate([keys, goal.locked]))[A.k - 1]
    wanted = counts & (keys <= last)

    # What is too slow or too fast for this shift waits for another, unless it is exactly 0.
    accurate = T.is_accurate(z, norm)
    slow = abs(z) < getattr(T, "shift", 0)
    accurate |= slow & ((counts & slow & ~accurate).sum() <= goal.zeros)
    allowed = xp.maximum(
        A.rounding.twelve_digits / 32 * xp.minimum(T.sizes(z), abs(z)) / slope, 8 * eps * norm
    )
    shrink = xp.fmin(4 * residuals / abs(values - values[A.slots]), 1)
    second_order = ritz.symmetric & (accurate | ~wanted).all() & (getattr(T, "shift", 1) > 0)
    shrink = xp.where(second_order & (not vectors), shrink, 1)
    converged = (residuals <= allowed) | (shrink < 1) & (shrink * residuals <= 64 * allowed)
    examined = counts & accurate & (goal.wary | (places < A.slots))
    open_ = examined & ~converged & ~(spread < keys - last)

    first = open_.argmax()
    digits = xp.maximum(-xp.log10(spread / T.sizes(z))[first], 0)
    pace = xp.where(goal.could_move(z[first]), 1.5, goal.pace)
    stagnates = (ritz.restarts >= 3) & ~(digits + 1.5 >= pace * ritz.restarts)
    settled = ~open_.any()
    fruitful = (wanted & converged & accurate).any()
    unsettled = z[first], spread[first]
    return _Verdict(~settled & ~stagnates, fruitful, settled, unsettled, spread, shrink, norm)


def _matched(Y: Array, left_values: Array, X: Array, values: Array) -> Array:
    """For each right vector, the left one of its eigenvalue. Of several, the nearest mixture."""
    eye = xp.eye(len(values), dtype=X.dtype)
    rows, columns = to_complex(eye, left_values), to_complex(eye, values)
    weights = matmul(rows.T, matmul(inner(Y, X) + 0j, columns)).conj()
    apart = abs(left_values[:, None] - values)
    near = apart <= 2 * apart.min(0) + 4 * Tolerances(X.dtype).twelve_digits * abs(values)
    mixture = matmul(rows, where(near, weights))
    return matmul(Y, to_real(mixture / abs(mixture).max(0)))
