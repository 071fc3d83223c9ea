"""Markov generators, held as rates so that no diagonal is ever rounded."""

from typing import Any, ClassVar, Self

from jax import Array

from .._core.checks import as_vector
from .._core.host import grown
from .._problem import GeneratorProblem, Problem
from .convert import unwrapped, wrapped
from .matrix import Matrix
from .operator import Operator


class Generator(Matrix):
    """A Q-matrix: the off-diagonal entries of `rates`, with row i summing to exactly -killing[i].

    `rates` is an array or any form but `Operator`; its diagonal is ignored. A decay rate keeps
    its relative accuracy however small it is, which no rounded diagonal would allow.

    >>> Generator([[0, 2], [1, 0]], killing=[0, 0.5]).to_dense().tolist()
    [[-2.0, 2.0], [1.0, -1.5]]
    """

    _ranks: ClassVar[dict[str, int]] = {"rates": 2, "killing": 1}

    def __init__(self, rates: Any, killing: Any = 0.0) -> None:
        if isinstance(rates, Operator):
            raise TypeError(
                "an Operator cannot be a Generator's rates, as its diagonal is hidden; use Sparse"
            )
        if isinstance(rates, Generator):
            raise TypeError("rates is a Generator already; pass its rates")
        self.rates = unwrapped(wrapped(rates))
        self.killing = as_vector(killing, "killing", self.n)

    @property
    def n(self) -> int:
        return self.rates.n if isinstance(self.rates, Matrix) else self.rates.shape[-1]

    def _bare(self) -> Self:
        return self._replace(rates=wrapped(self.rates)._bare())

    def _padded(self, extra: int) -> Matrix | None:
        rates = wrapped(self.rates)._padded(extra)
        return rates and self._replace(rates=rates, killing=grown(self.killing, extra))

    def _is_nonnegative(self) -> bool:
        """Of the rates alone."""
        return wrapped(self.rates)._is_nonnegative()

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
