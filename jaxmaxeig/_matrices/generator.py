"""Markov generators, held as rates so that no diagonal is ever rounded."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np
from jax import Array

from .._problem import Problem
from .arrays import as_vector
from .base import Full, Matrix
from .convert import wrapped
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
        matrix = wrapped(rates)
        self.rates = matrix.array if type(matrix) is Full else matrix
        self.killing = as_vector(killing, "killing", self.n)

    @property
    def n(self) -> int:
        return self.rates.n if isinstance(self.rates, Matrix) else self.rates.shape[-1]

    def _order(self) -> np.ndarray | None:
        return wrapped(self.rates)._order()

    def _problem(self, dtype: Any) -> Problem:
        order = self._order()
        killing = self.killing if order is None else self.killing[order]
        return Problem(
            wrapped(self.rates)._problem(dtype).rates, -killing.astype(dtype), generator=True
        )

    def _scaled(self, h: Array) -> Self:
        order = self._order()
        frame = h if order is None else h[order]
        rates = self._problem(self.dtype).rates
        lost = rates.map(lambda h_i, h_j, r: r * ((h_i - h_j) / h_i), frame, frame).row_sums()
        scaled = wrapped(self.rates)._scaled(h)
        return self._replace(
            rates=scaled.array if type(scaled) is Full else scaled,
            killing=self.killing + (lost if order is None else lost[np.argsort(order)]),
        )
