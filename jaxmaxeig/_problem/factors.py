"""The factorisation of an M-matrix D - R, and how its pivots are formed."""

import enum
from collections.abc import Callable
from dataclasses import replace
from typing import Self

from jax import Array

from .._jax import pytree, static
from .._numerics import Number
from .._numerics.arrays import concatenate, full_like, identity, index, pad, stack, where


@pytree
class Factors:
    """D - R, eliminated once without pivoting. It is an M-matrix just if all `pivots` are > 0.

    A right-hand side is a vector, or has the shape (n, k, *batch). A form's factors define
    `_solve` and `_solve_transposed`, for the latter shape.
    """

    pivots: Number

    def solve(self, b: Number) -> Number:
        """x with (D - R) x = b."""
        return self._by_columns(self._solve, b)

    def solve_transposed(self, b: Number) -> Number:
        """x with (D - R)' x = b."""
        return self._by_columns(self._solve_transposed, b)

    def dense(self) -> Number:
        """The inverse of D - R."""
        return self.solve(identity(self.pivots.shape[0], self.pivots[:, None]))

    def _by_columns(self, solve: Callable[[Number], Number], b: Number) -> Number:
        return solve(b) if len(b.shape) > len(self.pivots.shape) else solve(b[:, None])[:, 0]

    def _solve(self, b: Number) -> Number:
        raise NotImplementedError

    def _solve_transposed(self, b: Number) -> Number:
        raise NotImplementedError


class Given(enum.Enum):
    """What a `PivotRule` has been told of the diagonal."""

    SLACK = enum.auto()
    DIAGONAL = enum.auto()
    BOTH = enum.auto()
    PIVOTS = enum.auto()
    EITHER = enum.auto()


@pytree
class PivotRule:
    """The diagonal D of D - R, in the terms that keep the pivots accurate.

    `slack` has none, one or two columns, which elimination carries along like right-hand sides.
    """

    slack: Number
    diagonal: Number
    given: Given = static()

    @classmethod
    def of_slack(cls, slack: Number) -> Self:
        """D = slack + R 1. Each pivot is then a sum (Grassmann, Taksar and Heyman)."""
        return cls(slack[:, None], None, Given.SLACK)

    @classmethod
    def of_diagonal(cls, diagonal: Number) -> Self:
        return cls(diagonal[:, None][:, :0], diagonal, Given.DIAGONAL)

    @classmethod
    def of_both(cls, slack: Number, deficit: Number, diagonal: Number) -> Self:
        """D = slack - deficit + R 1 = diagonal. Each pivot takes the form that cancels less."""
        return cls(stack([slack, deficit], 1), diagonal, Given.BOTH)

    @classmethod
    def of_pivots(cls, pivots: Number) -> Self:
        """For an H-transform of a matrix that has been factorised: the pivots are the same.

        They no longer correct the rounding of the fill. Where a chain lingers, that can double with
        each state that is eliminated, so the result needs a check.
        """
        return cls(pivots[:, None][:, :0], pivots, Given.PIVOTS)

    @classmethod
    def of_either(cls, slack: Number, pivots: Number) -> Self:
        """These pivots or, if they are 0, the slack. One piece of code then serves a matrix and its
        H-transform. If that is by powers of two, both round alike, and no check is needed."""
        return cls(slack[:, None], pivots, Given.EITHER)

    @property
    def has_slack(self) -> bool:
        return self.given in (Given.SLACK, Given.BOTH, Given.EITHER)

    def pivot(self, slack: Number, diagonal: Number, out: Number, loops: Number) -> Number:
        """A row's pivot, given its rates `out` to the remaining states and `loops` to itself."""
        if self.given is Given.PIVOTS:
            return diagonal
        if self.given is Given.DIAGONAL:
            return diagonal - loops
        total = slack[0] + out
        if self.given is Given.SLACK:
            return total
        if self.given is Given.EITHER:
            return where(diagonal == 0, total, diagonal)
        deficit = slack[1]
        summed = ~(deficit > loops)
        return where(summed, total, diagonal) - where(summed, deficit, loops)

    def leaking(self, rates: Number) -> Self:
        """The same diagonal, for a block that leaves out `rates` from each row."""
        if not self.has_slack:
            return self
        first = self.slack[:, :1] + rates[:, None]
        return replace(self, slack=concatenate([first, self.slack[:, 1:]], 1))

    def masked(self, keep: Array) -> Self:
        """The other states, which must have no rates, get the pivot 1."""
        one = where(index(self.slack.shape[1], self.slack, 1) == 0, full_like(self.slack, 1))
        diagonal = self.diagonal
        if diagonal is not None:
            diagonal = where(keep, diagonal, full_like(diagonal, 1))
        return replace(self, slack=where(keep[:, None], self.slack, one), diagonal=diagonal)

    def padded(self, before: int, after: int) -> Self:
        n = self.slack.shape[0]
        k = index(before + n + after, self.slack)[:, 0]
        return pad(self, before, after).masked((k >= before) & (k < before + n))
