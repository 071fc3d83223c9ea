"""Markov generators, held as rates so that no diagonal is ever rounded."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array, lax

from .._arithmetic.arrays import where
from .._input.checks import as_vector
from .._input.labels import aligned
from .._plumbing.batching import over_leading_axes
from .._plumbing.host import grown
from .._problem import GeneratorProblem, Problem
from .conventions import check_rows
from .convert import unwrapped, wrapped
from .entries import Entries, Sums
from .matrix import Matrix
from .operator import Operator


class Generator(Matrix):
    """A Markov chain in continuous time, held as its rates.

    It stands for the Q-matrix whose row i sums to exactly -killing[i]. As no diagonal is ever
    rounded, a decay rate keeps its digits however small it is.

    Args:
        rates: Entry (i, j) is the rate from state i to state j, and the diagonal is ignored. It
            may be an array, a sparse matrix, or any form but `Operator`.
        killing: The rate of leaving each state for good. A negative one stands for births.

    Examples:
        >>> Generator([[0, 2], [1, 0]], killing=[0, 0.5]).to_dense().tolist()
        [[-2.0, 2.0], [1.0, -1.5]]
    """

    _ranks: ClassVar[dict[str, int]] = {"rates": 2, "killing": 1}

    def __init__(self, rates: Any, killing: Any = 0.0) -> None:
        self._hold(_as_rates(rates), killing)
        check_rows(self, leaks=True)

    @classmethod
    def from_matrix(cls, Q: Any) -> Self:
        """Q's off-diagonal entries, with minus its row sums as `killing`.

        A sum within rounding of 0 is exactly 0. So a killing rate that the diagonal of Q was too
        coarse to hold is lost, and only `Generator(rates, killing)` keeps it.

        Examples:
            >>> Generator.from_matrix([[-0.3, 0.1, 0.2], [1, -2, 0], [0, 4, -4]]).killing.tolist()
            [0.0, 1.0, 0.0]
        """
        if isinstance(Q, cls):
            return Q
        matrix, generator = _as_rates(Q), object.__new__(cls)
        if (entries := matrix._on_host()) is None:
            generator._hold(matrix, _killing(matrix._bare()))
        else:
            with np.errstate(all="ignore"):
                sums = entries.row_sums()
                killing = np.where(_is_zero(sums, matrix.dtype), 0, -sums.total)
            generator._hold(matrix, killing.astype(matrix.dtype))
        check_rows(generator)
        return generator

    @classmethod
    def _of(cls, rates: Matrix, killing: Array) -> Self:
        """From bare rates, with no checks."""
        return object.__new__(cls)._replace(rates=rates, killing=killing)

    def _hold(self, rates: Matrix, killing: Any) -> None:
        killing, self._labels = aligned(killing, "killing", 1, rates._labels)
        self.rates = unwrapped(rates._labelled(None))
        self.killing = as_vector(killing, "killing", self.n)

    @property
    def n(self) -> int:
        return self.rates.n if isinstance(self.rates, Matrix) else self.rates.shape[-1]

    def _bare(self) -> Self:
        return self._replace(rates=wrapped(self.rates)._bare(), _labels=None)

    def _padded(self, extra: int) -> Matrix | None:
        rates = wrapped(self.rates)._padded(extra)
        return rates and self._replace(rates=rates, killing=grown(self.killing, extra))

    def _is_nonnegative(self) -> bool:
        """Of the rates alone."""
        return wrapped(self.rates)._is_nonnegative()

    def _entries(self) -> Entries | None:
        entries = wrapped(self.rates)._entries()
        return entries and replace(entries, killing=np.asarray(self.killing))

    def _inward(self, x: Any) -> Any:
        return wrapped(self.rates)._inward(x)

    def _outward(self, x: Any) -> Any:
        return wrapped(self.rates)._outward(x)

    def _problem(self, dtype: Any) -> Problem:
        rates = wrapped(self.rates)._problem(dtype).rates
        return GeneratorProblem(rates, -self._inward(self.killing).astype(dtype))

    def _scaled(self, h: Array) -> Self:
        rates, inner = self._problem(self.dtype).rates, self._inward(h)
        lost = rates.map(lambda h_i, h_j, r: r * ((h_i - h_j) / h_i), inner, inner).row_sums()
        scaled = unwrapped(wrapped(self.rates)._scaled(h))
        return self._replace(rates=scaled, killing=self.killing + self._outward(lost))


def rates_of(matrix: Matrix) -> Matrix:
    """The form that holds the off-diagonal entries."""
    return wrapped(matrix.rates) if isinstance(matrix, Generator) else matrix


def _as_rates(x: Any) -> Matrix:
    if isinstance(x, Operator):
        raise TypeError(
            "an Operator cannot be a Generator's rates, as its diagonal is hidden; use Sparse"
        )
    if isinstance(x, Generator):
        raise TypeError("rates is a Generator already; pass its rates")
    return wrapped(x)


def _is_zero(sums: Sums, dtype: Any) -> Any:
    # Strictly, so that an infinite sum stays.
    return (abs(sums.total) < sums.rounding(dtype)) | (sums.total == 0)


@jax.jit
def _killing(matrix: Matrix) -> Array:
    def one(member: Matrix) -> Array:
        A = member._problem(member.dtype)
        size = A.rates.apply(abs).row_sums() + abs(A.diagonal)
        terms = A.rates.apply(lambda r: (r != 0).astype(size.dtype)).row_sums() + 1
        total = A.row_sums
        # The derivatives remain those of Q.
        noise = where(_is_zero(Sums(total, size, terms), size.dtype), lax.stop_gradient(total))
        return member._outward(noise - total)

    return over_leading_axes(one, matrix, matrix._member_ranks())
