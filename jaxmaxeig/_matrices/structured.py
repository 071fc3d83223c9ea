"""Tridiagonal, banded, bordered and Hessenberg matrices."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._forms.band import Band
from .._forms.border import Border
from .._forms.hessenberg import UpperHessenberg
from .._forms.tridiagonal import Chain
from .._problem import Problem
from .._tree import is_concrete
from .._wide import pad, where
from .arrays import as_array, as_count, as_square, as_vector
from .base import Full, Matrix


class Tridiagonal(Matrix):
    """A tridiagonal matrix, from diagonals of lengths n - 1, n and n - 1. O(n) a step.

    >>> Tridiagonal([1.0], [2.0, 3.0], [4.0]).to_dense().tolist()
    [[2.0, 4.0], [1.0, 3.0]]
    """

    _ranks: ClassVar[dict[str, int]] = {"lower": 1, "diagonal": 1, "upper": 1}

    def __init__(self, lower: Any, diagonal: Any, upper: Any) -> None:
        self.diagonal = as_array(diagonal, "diagonal")
        if self.diagonal.ndim == 0 or self.n == 0:
            raise ValueError(
                f"diagonal must be a vector that is not empty, got shape {self.diagonal.shape}"
            )
        self.lower = as_vector(lower, "lower", self.n - 1)
        self.upper = as_vector(upper, "upper", self.n - 1)

    @property
    def n(self) -> int:
        return self.diagonal.shape[-1]

    def _problem(self, dtype: Any) -> Problem:
        chain = Chain(pad(self.lower.astype(dtype), 1, 0), pad(self.upper.astype(dtype), 0, 1))
        return Problem(chain, self.diagonal.astype(dtype))

    def _scaled(self, h: Array) -> Self:
        return self._replace(
            lower=self.lower * (h[:-1] / h[1:]), upper=self.upper * (h[1:] / h[:-1])
        )


class Banded(Matrix):
    """A banded matrix in the layout of `scipy.linalg.solve_banded`. O(n * width^2) a step.

    `bands[upper + i - j, j]` is the entry (i, j), and the unused corners are ignored. The
    widths `lower` and `upper` are static.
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

    def _problem(self, dtype: Any) -> Problem:
        bands = self.bands.astype(dtype)
        if max(self.lower, self.upper) > 1:
            return Problem(Band(bands.T, self.upper).T, bands[self.upper])
        three = pad(bands, 1 - self.upper, 1 - self.lower)
        chain = Chain(three[0], three[2]).T
        return Problem(Chain(chain.down, chain.up, upward=self.lower == 0), three[1])

    def _scaled(self, h: Array) -> Self:
        rows = np.arange(self.n) + np.arange(-self.upper, self.lower + 1)[:, None]
        return self._replace(bands=self.bands * (h / h[rows.clip(0, self.n - 1)]))


class Bordered(Matrix):
    """A `Tridiagonal` or `Banded` core, plus entries added to the first row and column.

    `row` and `column` have length n, and both add to the corner. It costs what its core does.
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

    def _problem(self, dtype: Any) -> Problem:
        core, first = self.core._problem(dtype), jnp.arange(self.n) == 0
        row, column = (
            jnp.zeros(self.n, dtype) if x is None else x.astype(dtype)
            for x in (self.row, self.column)
        )
        diagonal = core.own + where(first, row + column)

        def into_first(rates: Any) -> Array:
            return rates.map(lambda _, j, r: where(j, r), None, first).row_sums()

        rates = Border.trimmed(
            core.rates, row + into_first(core.rates.T), column + into_first(core.rates)
        )
        return Problem(rates, diagonal)

    def _scaled(self, h: Array) -> Self:
        row = None if self.row is None else self.row * (h / h[0])
        column = None if self.column is None else self.column * (h[0] / h)
        return self._replace(core=self.core._scaled(h), row=row, column=column)


class Hessenberg(Full):
    """An upper Hessenberg matrix, from a square array. O(n^2) a step.

    Entries below the subdiagonal raise an error or, under a trace, count as zero.
    """

    def __init__(self, array: Any) -> None:
        self.array = as_square(array, "a Hessenberg matrix")
        if is_concrete(self.array):
            given = np.asarray(self.array)
            if any((abs(given[..., i, : i - 1]) > 0).any() for i in range(2, self.n)):
                raise ValueError(
                    "the array is not upper Hessenberg: it has entries below the subdiagonal; "
                    "pass it as a dense array"
                )

    def _problem(self, dtype: Any) -> Problem:
        array = self.array.astype(dtype)
        return Problem(UpperHessenberg(array), jnp.diagonal(array))
