"""The family (origin + t) I - A in `Wide` arithmetic, for shifts t near the root."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from .._forms.base import Balance, Form
from .._problem import Problem
from .._tree import pytree
from .._wide import Wide, full_like


@pytree
class Shifted:
    """The origin is the largest entry of `problem.own`, and gap = origin - own >= 0.

    The root is then at t >= 0 for a plain matrix and at t <= 0 for a generator, and is found to
    the relative accuracy of t. A generator's gap has an infinitesimal added, which keeps a
    closed class from being singular. `diagonal` is that of origin I - A.
    """

    problem: Problem
    rates: Form
    origin: Array
    gap: Wide
    diagonal: Wide

    @staticmethod
    def of(problem: Problem) -> Shifted:
        rates, origin = problem.rates.apply(Wide.exact), problem.max(problem.own)
        # Comparisons take a subnormal number for zero, so the origin is never one.
        origin = jnp.where(origin == 0, 0, origin)
        gap = Wide.of(origin) - Wide.exact(problem.own)
        if not problem.generator:
            return Shifted(problem, rates, origin, gap, gap)
        gap = problem.only(gap + Wide.infinitesimal(gap.dtype), 1)
        return Shifted(problem, rates, origin, gap, gap + rates.row_sums())

    @property
    def resolution(self) -> Wide:
        """Shifts closer than this are not told apart. A plain root is often exactly at t = 0."""
        info = jnp.finfo(self.gap.dtype)
        if self.problem.generator:
            return Wide.infinitesimal(info.dtype, 2)
        return Wide.power_of_two(info.minexp - 3 * info.nmant, info.dtype)

    def terms(self, t: Wide) -> tuple[Wide, Wide, Wide]:
        """The slack, deficit and diagonal at t, for `Balance.of_both`."""
        diagonal = self.problem.only(self.diagonal + t, 1)
        if self.problem.generator:
            return self.gap, self.problem.only(full_like(diagonal, 1) * -t), diagonal
        return full_like(diagonal, 0), diagonal, diagonal

    def balance(self, t: Wide) -> Balance:
        terms = self.terms(t)
        return Balance.of_both(*terms) if self.problem.generator else Balance.of_diagonal(terms[2])
