"""The limit of B^N b for a small nonnegative matrix B, reducible or not, by repeated squaring.

A tiny floor keeps the iterate v positive, so its greatest ratio Bv / v bounds the root from above.
The rows that reach that bound are the support. If no other row leads into it, v cut down to the
support is the eigenvector. If classes tie, classes.py has the rest.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

from jax import Array

from ..._core import History, Options, Solution, iterate
from ..._jax import barrier, control, pytree, xp
from ..._numerics.arrays import identity, take, transpose, where
from ..._numerics.products import greatest, least, product, squared, total
from ..._problem import Bounds
from ..._problem.rounding import Rounding
from .classes import Nonnegative, highest_level, links_between_ties


class Limit(NamedTuple):
    """The `vector`, if it was `found`, and the positive `iterate` that it came from.

    The `basic` classes hold the root, which lies between `lower` and `upper`. The iterate forgets
    its start within `mixing` products.
    """

    vector: Array
    found: Array
    iterate: Array
    basic: Array
    lower: Array
    upper: Array
    mixing: Array
    steps: Array
    history: History | None


@pytree
class _Powers:
    """P is a multiple of the power N."""

    P: Array
    N: Array
    v: Array
    support: Array
    lower: Array
    upper: Array
    converged: Array
    done: Array
    report: History | None


class _Attempt(NamedTuple):
    """The powers of B without the links that are `cut`, once it has been `searched` for ties."""

    powers: _Powers
    cut: Array
    searched: Array
    basic: Array
    chance: Array
    steps: Array
    history: History | None
    going: Array


class Squaring(NamedTuple):
    """`bounds` takes those on the root of B to the caller's, whose history starts with `first`."""

    bounds: Callable[[Array, Array], Bounds]
    first: History
    rounding: Rounding
    solution: Solution
    options: Options

    @property
    def highest(self) -> float:
        """Beyond this power, rounding would decide the vector."""
        return 2.0 ** math.floor(math.log2(self.rounding.vector_tolerance / self.rounding.eps / 4))

    def limits(self, M: Nonnegative, b: Array) -> list[Limit]:
        """The right one and, if it is wanted, the left one: that of the transpose, from 1 / v or
        u0.

        As a loop, both are compiled once.
        """
        known = self.solution
        zero, no = xp.zeros_like(M.unit), xp.zeros_like(known.pending)
        report = self.first if self.options.history else None
        powers = _Powers(M.B, zero + 1, b, M.singleton, zero, zero, no, no, report)
        uncut = xp.zeros_like(M.same), no | M.irreducible
        start = _Attempt(
            powers, *uncut, M.singleton, zero, known.steps, known.history, known.pending
        )

        def side(M: Nonnegative, start: _Attempt) -> tuple[_Attempt, Limit]:
            end = control.while_going(partial(self._attempt, M, start.powers.v), start)
            limit = self._limit(M, end)
            u0 = self.options.u0
            b = where(limit.vector > 0, 1 / limit.vector if u0 is None else u0)
            powers = replace(end.powers, v=b / greatest(b))
            return end._replace(powers=powers, steps=known.steps, going=limit.found), limit

        def either(start: _Attempt, is_left: Array) -> tuple[_Attempt, Limit]:
            matrices = M.B, M.reach, start.powers.P, start.cut
            B, reach, P, cut = barrier(where(is_left, transpose(matrices), matrices))
            start = start._replace(powers=replace(start.powers, P=P), cut=cut)
            return side(M._replace(B=B, reach=reach), start)

        if not self.options.left:
            return [side(M, start)[1]]
        _, both = control.scan(either, start, xp.array([False, True]))
        return [take(both, 0), take(both, 1)]

    def _attempt(self, M: Nonnegative, b: Array, old: _Attempt) -> _Attempt:
        """Square until v has converged and mixed. If it never does, cut the ties and restart."""
        P, N, rounding = old.powers.P, old.powers.N, self.rounding
        restarts = old.going & ((N == 1) | (self.highest <= N))
        # The diagonal of a triangular matrix shows its ties at once.
        searches = restarts & ~old.searched & (M.singleton.all(0) | (N > 1))
        links = partial(links_between_ties, M, P, 5 * rounding.attainable * N)
        cut = M.if_reducible(lambda cut: xp.where(searches, links(), cut), old.cut, searches)
        B = barrier(where(~cut, M.B))
        shift = where(restarts, M.shift) * identity(len(b), B)
        P = xp.where(restarts, B * (1 / M.unit) + shift + rounding.floor, P)
        N, v = xp.where(restarts, 1, N), xp.where(restarts, b, old.powers.v)
        powers = replace(old.powers, P=P, N=N, v=v, done=~old.going)

        known = replace(self.solution, steps=old.steps, history=old.history)
        powers, known = iterate(partial(self._step, M, B), powers, known, self.options)

        basic, chance = _doeblin(M, cut, powers)
        mixed = chance >= xp.minimum(powers.N * rounding.four_digits, 0.25)
        searched = old.searched | searches
        hopeful = xp.where(self.highest > powers.N, powers.converged, ~searched)
        going = hopeful & ~(powers.converged & mixed) & (known.steps < self.options.max_steps)
        going = old.going & going
        return _Attempt(powers, cut, searched, basic, chance, known.steps, known.history, going)

    def _step(self, M: Nonnegative, B: Array, old: _Powers) -> _Powers:
        P, N = squared(old.P), 2 * old.N
        # A product costs 1 / n of a squaring, and twice as many of them save one, with its test.
        halvings = 3 if len(P) <= 8 else 4
        # A single product would have to be copied back into its operand.
        v = control.fori_loop(0, 2 ** (halvings - 1), lambda _, v: product(P, product(P, v)), old.v)
        shrink = barrier(1 / greatest(v))
        v = v * shrink
        P = P * barrier(reduce(lambda x, _: xp.sqrt(x), range(halvings), shrink))

        in_range = v > self.rounding.safe_min
        ratios = barrier(where(in_range, product(B, v) / v))
        upper = greatest(ratios)
        tolerance = 5 * self.rounding.attainable * upper
        support = in_range & (ratios >= upper - tolerance)
        image = product(B, where(support, v))
        # Another row that leads into the support has yet to converge or, out of range, never will.
        leads = (image > 0) | M.irreducible & M.states
        others = xp.where(leads, xp.where(in_range, -xp.inf, xp.nan * v), xp.inf)
        lower = least(xp.where(support, image / v, others))
        converged = abs(upper - lower) <= tolerance
        done = ~(upper - lower > tolerance) | (self.highest <= N)
        if not self.options.watches_bounds:
            return _Powers(P, N, v, support, lower, upper, converged, done, None)

        lower = xp.where(converged, lower, least(xp.where(in_range, ratios, xp.inf)))
        at = self.bounds(lower, upper)
        positive = M.irreducible & (in_range | ~M.states).all(0)
        close = positive & self.options.satisfied(at.lower, at.upper)
        report = old.report and History(at.upper, old.report.shift, at.lower, at.upper)
        support = support | close & in_range
        return _Powers(P, N, v, support, lower, upper, converged | close, done | close, report)

    def _limit(self, M: Nonnegative, end: _Attempt) -> Limit:
        powers, cut = end.powers, end.cut

        def checked(unchecked: tuple[Array, Array]) -> tuple[Array, Array]:
            """The pattern, which underflow cannot deceive, must agree with the zeros of v."""
            v, found = unchecked
            climb = partial(highest_level, M, cut, powers.P, powers.upper, self.rounding)
            v = M.if_reducible(climb, v, cut.any((0, 1)))
            fed = M.reach & (v > 0)[None] & (cut | (v == 0)[:, None])
            return v, found & ~fed.any((0, 1))

        v, found = M.if_reducible(checked, (where(powers.support, powers.v), powers.converged))
        known = powers.v, end.basic, powers.lower, powers.upper, powers.N / end.chance
        return Limit(v, found, *known, end.steps, end.history)


def _doeblin(M: Nonnegative, cut: Array, powers: _Powers) -> tuple[Array, Array]:
    """The basic classes, and the least chance that the chain P_ij v_j / v_i forgets its start.

    It does so by leaving a class that leads to another. In a basic class, Doeblin's argument counts
    the chance that all its states share of landing in each.
    """
    support, v = powers.support, barrier(where(powers.support, powers.v))
    shared = v * least(xp.where(M.same, powers.P * barrier(1 / powers.v)[:, None], xp.inf))

    def by_class(_: Any) -> tuple[Array, Array]:
        leaves = (M.reach & ~M.same & ~cut & support[None]).any(1)
        forgets = xp.where(
            leaves[:, None], where(~M.same, powers.P * v[None]), where(M.same, shared[None])
        )
        chances = total(forgets, 1) / xp.where(leaves, v, 1)
        return support & ~leaves, least(xp.where(support, chances, xp.inf))

    return M.if_reducible(by_class, (support, total(shared)))
