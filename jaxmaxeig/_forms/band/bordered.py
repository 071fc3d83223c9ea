"""A band with a full first row and column: eliminate the band, then state 0."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._input.checks import as_vector
from ..._input.entries import Entries, Part
from ..._jax import pytree
from ..._jax.host import grown
from ..._numerics import Number
from ..._numerics.arrays import full_like, index, pad, take, where
from ..._numerics.products import matmul, safe_divide
from ..._numerics.sums import added
from ..._problem import Factors, PivotRule, Problem, Rates
from ..matrix import Matrix
from .banded import Banded
from .pivoting import solve_bordered_band
from .tridiagonal import Tridiagonal


class Bordered(Matrix):
    """A band plus a full first row and column, as in a Leslie matrix. It costs what the band does.

    Args:
        core: A `Tridiagonal` or `Banded` matrix of n states.
        row: Of shape (..., n), and added to its first row.
        column: Of shape (..., n), and added to its first column. Both add to the corner.

    See Also:
        `models.leslie`, which builds one.
    """

    _ranks: ClassVar[dict[str, int]] = {"core": 0, "row": 1, "column": 1}

    def __init__(self, core: Tridiagonal | Banded, row: Any = None, column: Any = None) -> None:
        if not isinstance(core, Tridiagonal | Banded):
            raise TypeError(f"core must be Tridiagonal or Banded, got {type(core).__name__}")
        self.core = core
        self.row = None if row is None else as_vector(row, "row", core.n)
        self.column = None if column is None else as_vector(column, "column", core.n)

    @property
    def n(self) -> int:
        return self.core.n

    def _padded(self, extra: int) -> Self:
        row, column = grown(self.row, extra), grown(self.column, extra)
        return self._replace(core=self.core._padded(extra), row=row, column=column)

    def _entries(self) -> Entries:
        core = self.core._entries()
        first = np.zeros(self.n - 1, int)
        rest = slice(1, None)
        diagonal = core.diagonal
        parts = list(core.parts)
        for border, place in (self.row, (first, rest)), (self.column, (rest, first)):
            if border is not None:
                diagonal = diagonal + np.where(np.arange(self.n) == 0, border, 0)
                parts.append(Part(np.asarray(border)[..., rest], *place))
        return Entries(diagonal, parts)

    def _problem(self, dtype: Any) -> Problem:
        core = self.core._problem(dtype)
        first = jnp.arange(self.n) == 0
        zeros = jnp.zeros(self.n, dtype)
        row, column = (zeros if x is None else x.astype(dtype) for x in (self.row, self.column))
        diagonal = added(core.diagonal, where(first, added(row, column)))
        band: Any = core.rates
        row = added(row, pad(band.rows[0, band.lower :], 0, self.n)[: self.n])
        column = added(
            column, pad(jnp.diagonal(band.rows[:, band.lower :: -1]), 0, self.n)[: self.n]
        )
        return Problem(BorderedRates.trimmed(band, row, column), diagonal)


@pytree
class BorderedRates(Rates):
    """`core` is the rates of a band in which state 0 stands alone; row[0] = column[0] = 0."""

    core: Any
    row: Number
    column: Number

    @classmethod
    def trimmed(cls, core: Rates, row: Number, column: Number) -> Self:
        rest = ~_first(row)
        return cls(core.within(rest), where(rest, row), where(rest, column))

    @property
    def terms(self) -> int:
        return self.row.shape[0] + self.core.terms

    def map(self, f: Callable[..., Number], rows: Any, columns: Any, *others: Self) -> Self:
        first = slice(1)
        return self.trimmed(
            self.core.map(f, rows, columns, *(other.core for other in others)),
            f(take(rows, first), columns, self.row, *(other.row for other in others)),
            f(rows, take(columns, first), self.column, *(other.column for other in others)),
        )

    def row_sums(self) -> Number:
        return where(_first(self.row), self.row.sum(0)[None], self.core.row_sums() + self.column)

    def factor(self, rule: PivotRule) -> Factors:
        first = _first(self.row)
        core = self.core.factor(rule.masked(~first).leaking(self.column))
        visits = core.solve_transposed(self.row)
        slack = _gathered(visits, rule.slack)
        loops = (visits * self.column).sum(0)
        pivot = rule.pivot(slack, take(rule.diagonal, 0), full_like(loops, 0), loops)
        return BorderedFactors(where(first, pivot[None], core.pivots), core, visits, self.column)

    def roundings(self, n: Any) -> Any:
        return 3 * self.core.roundings(n) + 5 * n + 8

    def solve_pivoted(self, diagonal: Array, b: Array) -> Array:
        band = self.core
        return solve_bordered_band(band.rows, band.lower, self.row, self.column, diagonal, b)


@pytree
class BorderedFactors(Factors):
    """`visits` is the first row times the inverse of the core: the time spent in each state on an
    excursion from state 0."""

    core: Factors
    visits: Number
    column: Number

    def _solve(self, b: Number) -> Number:
        x0 = safe_divide(_gathered(self.visits, b), self.pivots[:1])[None]
        return where(_first(b), x0, self.core.solve(b + self.column[:, None] * x0))

    def _solve_transposed(self, b: Number) -> Number:
        y = self.core.solve_transposed(b)
        x0 = safe_divide(_gathered(self.column, y), self.pivots[:1])[None]
        return where(_first(b), x0, y + self.visits[:, None] * x0)


def _gathered(weights: Number, b: Number) -> Number:
    """The first row of b, with what it receives from the others."""
    return b[0] + matmul(weights[None], b)[0]


def _first(x: Number) -> Array:
    return index(x.shape[0], x) == 0
