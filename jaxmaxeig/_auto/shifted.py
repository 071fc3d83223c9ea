"""Solves with (origin + t) I - A in `Wide` arithmetic, for shifts t near the root.

The origin is the largest entry of `problem.own`, and gap = origin - own >= 0. The root is then
at t >= 0 for a plain matrix and at t <= 0 for a generator, and is found to the relative accuracy
of t.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._forms.base import Balance, Form
from .._problem import Problem
from .._tree import pytree
from .._wide import Wide, full_like, stack, where


class Iterates(NamedTuple):
    """Two columns. The first is positive, and bounds the root from above. The second comes from
    only the part of it that grew fastest: it is zero where the eigenvector is, satisfies the
    other rows exactly however small it is there, and bounds the root from below.

    For a generator, `rates` are their ratios ((origin - A) v)_i / v_i, or zero if not known yet.
    """

    vectors: Wide
    rates: Wide


class Solved(NamedTuple):
    """`above` says that the shift lay above the root, and `sure` that rounding played no part.

    `gains` are right-hand side over solution, by column. `size` is the diagonal that each state
    feels, against which a plain root is measured.
    """

    iterates: Iterates
    above: Array
    sure: Array
    gains: Wide
    size: Wide | None


@pytree
class Shifted:
    problem: Problem
    rates: Form
    origin: Array
    gap: Wide

    @staticmethod
    def of(problem: Problem) -> Shifted:
        rates, origin = problem.rates.apply(Wide.exact), problem.max(problem.own)
        # Comparisons take a subnormal number for zero, so the origin is never one.
        origin = jnp.where(origin == 0, 0, origin)
        gap = Wide.of(origin) - Wide.exact(problem.own)
        if problem.generator:
            # The infinitesimal keeps a closed class from being singular.
            gap = problem.only(gap + Wide.infinitesimal(gap.dtype), 1)
        return Shifted(problem, rates, origin, gap)

    @property
    def resolution(self) -> Wide:
        """Shifts closer than this are not told apart. A plain root is often exactly at t = 0."""
        info = jnp.finfo(self.gap.dtype)
        if self.problem.generator:
            return Wide.infinitesimal(info.dtype, 2)
        return Wide.power_of_two(info.minexp - 3 * info.nmant, info.dtype)

    def solve(self, t: Wide, old: Iterates, source: Array) -> Solved:
        solve = self._solve_generator if self.problem.generator else self._solve_plain
        return solve(t, old, source)

    def _solve_plain(self, t: Wide, old: Iterates, source: Array) -> Solved:
        v, diagonal = old.vectors[:, 0], self.problem.only(self.gap + t, 1)
        rhs = stack([v, where(source, v), diagonal * v], 1)
        x, pivots = self.rates.solve(Balance.of_diagonal(diagonal), rhs)
        above = self.problem.all(pivots > 0)
        new = Iterates(x[:, :2].normalized(), old.rates)
        return Solved(new, above, above, v[:, None] / x[:, :2], x[:, 2] / x[:, 0])

    def _solve_generator(self, t: Wide, old: Iterates, source: Array) -> Solved:
        """In the frame of the iterate, a safe shift leaves no deficit and so no subtraction.

        A second solve, with no shift, then takes the new ratios from the caller's own rates, so
        that the errors of a bold step are forgotten.
        """
        problem, v, known = self.problem, old.vectors[:, 0], old.rates.m[:, 0] > 0
        frame = where(known, v, full_like(v, 1))
        rates = self.rates.scaled(frame)
        net = problem.only(where(known, old.rates[:, 0], self.gap) + t, 1)
        diagonal = problem.only(self.gap + self.rates.row_sums() + t, 1)
        balance = Balance.of_both(where(net > 0, net), where(net < 0, -net), diagonal)
        rhs = v / frame
        x, pivots = rates.solve(balance, stack([rhs, where(source, rhs)], 1))
        w = x * frame[:, None]
        y, _ = self.rates.solve(Balance.of_slack(self.gap), w)
        new = Iterates(y.normalized(), where(problem.states[:, None], w / y))
        return Solved(new, problem.all(pivots > 0), problem.all(net >= 0), rhs[:, None] / x, None)

    def cover(self, t: Wide, end: Iterates) -> Wide:
        """For the left vector: a positive frame, and the slack in it or else the diagonal at t."""
        if self.problem.generator:
            return stack([end.vectors[:, 0], abs(end.rates[:, 0] + t)], 1)
        return stack([full_like(self.gap, 1), self.gap + t], 1)
