"""Banded matrices, in O(n * width^2): a window slides down the band."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._input.checks import as_array, as_count
from ..._input.entries import Entries, Part
from ..._jax import control, if_any, pytree, static
from ..._jax.host import grown
from ..._numerics import Number
from ..._numerics.arrays import concatenate, cut, full_like, index, pad, take, where, windows
from ..._numerics.bits import is_nonzero
from ..._numerics.products import safe_divide
from ..._problem import Factors, PivotRule, Problem, Rates
from ..matrix import Matrix
from .closure import classes_of
from .factors import BandFactors, Triangular
from .pivoting import solve_band
from .tridiagonal import TridiagonalRates


class Banded(Matrix):
    """A banded matrix in the layout of `scipy.linalg.solve_banded`. A step costs O(n * width^2).

    Args:
        bands: Of shape (..., lower + upper + 1, n). `bands[upper + i - j, j]` is the entry (i, j).
            The unused corners are ignored.
        lower: The number of diagonals below the main one, as a Python integer.
        upper: The number above it.

    See Also:
        `Tridiagonal`, `Bordered`; `as_matrix`, which finds a band for you.

    Examples:
        >>> Banded([[0, 4], [2, 3]], lower=0, upper=1).to_dense().tolist()
        [[2.0, 4.0], [0.0, 3.0]]
    """

    _ranks: ClassVar[dict[str, int]] = {"bands": 2}
    _static = ("lower", "upper")

    def __init__(self, bands: Any, lower: int, upper: int) -> None:
        self.bands = as_array(bands, "bands")
        self.lower, self.upper = as_count(lower, "lower", 0), as_count(upper, "upper", 0)
        rows = self.lower + self.upper + 1
        if self.bands.ndim < 2 or self.bands.shape[-2] != rows or self.n == 0:
            raise ValueError(
                f"bands must have shape (..., lower + upper + 1, n) = (..., {rows}, n) "
                f"and not be empty, got shape {self.bands.shape}"
            )

    @property
    def n(self) -> int:
        return self.bands.shape[-1]

    def _padded(self, extra: int) -> Self:
        return self._replace(bands=grown(self.bands, extra))

    def _is_tridiagonal(self) -> bool:
        return max(self.lower, self.upper) <= 1

    def _entries(self) -> Entries:
        def part(k: int) -> Part:
            """The entries (j + k, j)."""
            rows, columns = (slice(max(s, 0), self.n + min(s, 0)) for s in (k, -k))
            return Part(bands[..., self.upper + k, columns], rows, columns)

        bands = np.asarray(self.bands)
        offsets = range(-self.upper, self.lower + 1)
        return Entries(bands[..., self.upper, :], [part(k) for k in offsets if 0 < abs(k) < self.n])

    def _problem(self, dtype: Any) -> Problem:
        bands = self.bands.astype(dtype)
        if self._is_tridiagonal():
            above, diagonal, below = pad(bands, 1 - self.upper, 1 - self.lower)
            down, up = pad(below[:-1], 1, 0), pad(above[1:], 0, 1)
            return Problem(TridiagonalRates(down, up, self.lower), diagonal)
        longer = pad(bands[::-1], self.lower, self.upper, 1)
        shifts = jnp.arange(len(bands), dtype="u4")
        rows = jax.vmap(lambda band, k: cut(band, k, self.n), out_axes=1)(longer, shifts)
        return Problem(BandRates(rows, self.lower).with_rows(rows), bands[self.upper])


@pytree
class BandRates(Rates):
    """rows[i, k] is the entry (i, i - lower + k); zero on the diagonal and outside the matrix."""

    finds_classes = True

    rows: Number
    lower: int = static()

    @property
    def terms(self) -> int:
        return self.rows.shape[1]

    @property
    def upper(self) -> int:
        return self.terms - self.lower - 1

    @property
    def reuses_factors(self) -> bool:
        return self.rows.shape[0] > 256

    def with_rows(self, rows: Number) -> Self:
        """This layout with other entries, of which those that it has no place for are dropped."""
        n = rows.shape[0]
        i = index(n, rows)
        j = i + index(self.terms, rows, 1) - self.lower
        return type(self)(where((j >= 0) & (j < n) & (j != i), rows), self.lower)

    def map(self, f: Callable[..., Number], rows: Any, columns: Any, *others: Self) -> Self:
        at = take(rows, (slice(None), None)), windows(columns, self.lower, self.upper)
        return self.with_rows(f(*at, self.rows, *(other.rows for other in others)))

    def row_sums(self) -> Number:
        return self.rows.sum(1)

    def classes(self) -> Array:
        w = max(self.lower, self.upper)
        edges = pad(is_nonzero(self.rows), w - self.lower, w - self.upper, 1)

        def searched(_: Array) -> Array:
            above = pad(edges[:, :w:-1], w, 0)
            shifts = jnp.arange(w, dtype="u4")
            up = jax.vmap(lambda band, d: cut(band, d, len(edges)), (1, 0), 1)(above, shifts)
            return classes_of(edges[:, :w], up)

        apart = ~(edges[1:, w - 1] & edges[:-1, w + 1]).all(0)
        return if_any(apart, searched, jnp.zeros_like(edges[:, 0], jnp.int32))

    def factor(self, rule: PivotRule) -> Factors:
        return BandFactors.of(_eliminate, self, rule)

    def roundings(self, n: Any) -> Any:
        return n * (2 * self.lower * (self.upper + 4) + 3 * self.upper + self.lower + 6)

    def solve_pivoted(self, diagonal: Array, b: Array) -> Array:
        return solve_band(self.rows, self.lower, diagonal, b)


@jax.jit
def _eliminate(band: BandRates, rule: PivotRule) -> Triangular:
    """The window holds the rows that lead to state k, from column k on.

    Row k + lower enters as row k leaves, so the sweep ends in spare states.
    """
    lower, upper, width = band.lower, band.upper, band.terms
    rows = pad(band.rows, 0, lower)
    slack = rule.padded(0, lower).slack

    def step(held: Any, given: Any) -> tuple[Any, Triangular]:
        entering, diagonal = given
        window, slack = concatenate([held, take(entering, None)])
        top = window[0]
        column = window[1:, :1]
        out = top[1 : upper + 1].sum(0) if upper else full_like(top[0], 0)
        pivot = rule.pivot(slack[0], diagonal, out, top[0])
        top = safe_divide(top[1:], pivot)
        lost = safe_divide(slack[0], pivot)
        held = pad(window[1:, 1:] + column * top[None], 0, 1, 1), slack[1:] + column * lost[None]
        return held, Triangular(pivot, safe_divide(column[:, 0], pivot), top[:upper])

    i = np.arange(lower)[:, None]
    first = pad(rows[:lower], 0, lower, 1)[i, np.arange(width) + lower - i], slack[:lower]
    entering = rows[lower:], slack[lower:]
    _, factors = control.scan(step, first, (entering, rule.diagonal))
    return factors
