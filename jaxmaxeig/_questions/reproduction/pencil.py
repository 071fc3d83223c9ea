"""New infections F and transitions V, as the matrix V^-1 F, which is never formed when large.

z lies above its root just if V - F / z is a nonsingular M-matrix. So a shifted solve with it is an
elimination of that matrix, in the form that F and V share.
"""

from dataclasses import field, replace
from functools import partial, reduce
from typing import Any, ClassVar, Self

import jax
from jax import Array

from ..._jax import barrier, control, pytree, xp
from ..._numerics import Number, Wide
from ..._numerics.arrays import diagonal_matrix, diagonal_of, full_like, identity, where
from ..._numerics.bits import is_nonzero
from ..._numerics.products import matmul
from ..._problem.factors import Factors, PivotRule
from ..._problem.problem import Problem
from ..._problem.rates import Rates
from ..._problem.rounding import clipped, may_be_round_off


@pytree
class Pencil(Problem):
    """Its own entries are those of F. `transitions` is -V, with the same layout."""

    transitions: Problem = field(kw_only=True)

    def restricted(self) -> Self:
        transitions = replace(self.transitions, mask=self.mask).restricted()
        return replace(Problem.restricted(self), transitions=transitions)

    def widened(self) -> Self:
        return replace(Problem.widened(self), transitions=self.transitions.widened())

    def has_only_round_off(self) -> Array:
        negative = self.max(-self.rates.negativity() / 2 - xp.minimum(self.stored, 0))
        return may_be_round_off(negative, self.largest_row) & self.transitions.has_only_round_off()

    def without_round_off(self, flip: Array | bool) -> Self:
        F = replace(Problem.without_round_off(self, flip), stored=clipped(self.stored, flip))
        return replace(F, transitions=self.transitions.without_round_off(flip))

    def killed_at(self, rates: Number) -> Self:
        """With these added to the diagonal of V."""
        return replace(self, transitions=self.transitions.killed_at(self.masked(rates)))

    def at(self, z: Number) -> Problem:
        """F / z - V."""
        return self.transitions.plus(self, 1 / z)

    def at_root(self, r0: Array) -> Problem:
        """F / R0 - V, whose root is 0. An R0 of 0 is taken for 1."""
        return self.at(xp.where(r0 > 0, r0, 1))

    def infections(self, x: Number) -> Number:
        """F x."""
        return self.rates.matvec(x) + self.stored * x

    @property
    def offspring(self) -> Array:
        """The column sums of F."""
        return self.rates.transpose(self.ones).row_sums() + self.stored


@pytree
class NextGeneration(Rates):
    """V^-1 F, its diagonal included. Its row `sums` have this `error`: see `times`."""

    explicit: ClassVar[bool] = False

    pencil: Pencil
    factors: Factors
    sums: Number = None
    error: Any = 0

    @classmethod
    def of(cls, pencil: Pencil) -> Self:
        rates = cls(pencil, pencil.transitions.factors())
        sums, error = rates.times(pencil.masked(full_like(pencil.stored, 1)))
        return replace(rates, sums=sums, error=error)

    def times(self, x: Number) -> tuple[Number, Array]:
        """y = V^-1 F x, and a bound on the relative error in each entry of F y.

        The states that no infection leads to, or that lead to none, play no part in that.
        """
        b = self.pencil.infections(x)
        y = self.factors.solve(b)
        _, most = self._relative(self.pencil.transitions.solve_error(self.factors, b, y), y)
        return y, most

    def shares_of(self, killing: Number, y: Number) -> tuple[Array, Array]:
        """By how much of itself such a killing lowers an entry of F y, where y = V^-1 F x, to first
        order: at least, and at most."""
        return self._relative(self.factors.solve(killing * y), y)

    def _relative(self, change: Number, y: Number) -> tuple[Array, Array]:
        image = self.pencil.infections(y)
        ratios = self.pencil.infections(change) / image
        ratios = ratios.rounded() if isinstance(ratios, Wide) else ratios
        most = self.pencil.max(xp.where(image > 0, ratios, 0))
        return self.pencil.min(xp.where(image > 0, ratios, most)), most

    @property
    def terms(self) -> Any:
        return self.pencil.rates.terms + self.error * (4 / self.pencil.rounding.eps)

    @property
    def reuses_factors(self) -> bool:
        return self.pencil.rates.reuses_factors

    def widened(self) -> Self:
        return self if isinstance(self.pencil.stored, Wide) else self.of(self.pencil.widened())

    def matvec(self, v: Number) -> Number:
        return self.factors.solve(self.pencil.infections(v))

    def row_sums(self) -> Number:
        return self.sums

    def written_out(self) -> tuple[Problem, Array]:
        """The same as a plain matrix, if F is dense, and the relative error of its entries.

        Where underflow may have hidden an entry, all get a negligible one, so that no class is
        taken for closed that is not.
        """
        pencil, minus_V, rounding = self.pencil, self.pencil.transitions, self.pencil.rounding
        inverse = self.factors.dense()
        eye = identity(pencil.n, inverse)
        F = pencil.rates.dense() + diagonal_matrix(pencil.stored)
        errors = control.along(partial(minus_V.solve_error, self.factors), 1, eye, inverse)
        error = where(inverse > rounding.tiny**0.7, errors / inverse).max((0, 1))
        operands = F, minus_V.rates.dense(), inverse
        tiny = (is_nonzero(x) & (x < rounding.safe_min) for x in operands)
        unsure = reduce(xp.logical_or, tiny).any((0, 1)) & pencil.states & pencil.states[:, None]
        K = barrier(matmul(inverse, barrier(F)) + where(unsure, full_like(F, rounding.tiny**0.9)))
        plain = Problem(
            pencil.rates.apply(lambda _: K),
            barrier(diagonal_of(K)),
            kept=pencil.kept,
            nonnegative=True,
            mask=pencil.mask,
        )
        return plain, error + rounding.row

    def factor(self, rule: PivotRule) -> Factors:
        """For a diagonal that is one shift."""
        z = rule.diagonal[0]
        factors = self.pencil.transitions.factors_plus(self.pencil, 1 / z)
        return _Shifted(factors.pivots, factors, self.pencil, z)

    def factor_scaled(self, h: Number, rule: PivotRule) -> Factors:
        factors = self.factor(rule)
        return factors if h is None else _Scaled(factors.pivots, factors, self._as_entries(h))

    def flow(self, v: Number, into: Array | None = None) -> Number:
        x = self._as_entries(v)
        return self.matvec(x if into is None else where(into, x)) / x

    def edges(self) -> Self:
        return self

    def _as_entries(self, v: Number) -> Number:
        """In floats, an entry that underflow could spoil is NaN."""
        if isinstance(self.pencil.stored, Wide):
            return v
        x = Wide.of(v).rounded()
        return xp.where(x > self.pencil.rounding.safe_min, x, xp.nan)


@pytree
class _Shifted(Factors):
    """(z - V^-1 F)^-1 = (I + (V - F / z)^-1 F / z) / z."""

    factors: Factors
    pencil: Pencil
    z: Number

    def _solve(self, b: Number) -> Number:
        b = b / self.z
        return b + self.factors.solve(jax.vmap(self.pencil.infections, 1, 1)(b) / self.z)


@pytree
class _Scaled(Factors):
    """The H-transform by h of the matrix that has these `factors`."""

    factors: Factors
    h: Number

    def _solve(self, b: Number) -> Number:
        return self.factors.solve(b * self.h[:, None]) / self.h[:, None]
