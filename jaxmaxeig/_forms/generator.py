"""Markov generators, held as rates so that no diagonal is ever rounded."""

import contextlib
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from .._input.arguments import as_tolerance
from .._input.checks import as_vector
from .._input.conventions import check_orientation, check_rates
from .._input.entries import Entries
from .._input.labels import UNLABELLED, aligned
from .._plumbing.host import grown, value_of
from .._plumbing.placement import beside_its_arguments
from .._problem import GeneratorProblem, Problem
from .convert import unwrapped, wrapped
from .dense import SMALL
from .killing import Rule, below_greatest, below_one, below_zero, killing_of
from .matrix import Matrix
from .operator import Operator


class Generator(Matrix):
    """A Markov chain, held as its rates.

    It stands for the Q-matrix whose row i sums to exactly -killing[i]. As no diagonal is ever
    rounded, a decay rate keeps its digits however small it is.

    Args:
        rates: Of shape (..., n, n). Entry (i, j) is the rate from state i to state j, and the
            diagonal is ignored. It may be an array, a sparse matrix, or any form but `Operator`.
        killing: The rate of leaving each state for good, of shape (..., n), or one number for all.
            A negative one stands for births.

    See Also:
        `decay_rate`, `quasi_stationary`, `absorption_time`, `hitting_probability` and `timescales`,
        which take one.

    Examples:
        >>> Generator([[0, 2], [1, 0]], killing=[0, 0.5]).to_dense().tolist()
        [[-2.0, 2.0], [1.0, -1.5]]
    """

    _ranks: ClassVar[dict[str, int]] = {"rates": 2, "killing": 1}

    def __init__(self, rates: Any, killing: Any = 0.0) -> None:
        self._hold(_as_rates(rates), killing)
        check_rates(self)

    @classmethod
    @beside_its_arguments
    def from_matrix(cls, Q: Any) -> Self:
        """Q's off-diagonal entries, with minus its row sums as `killing`.

        A sum within rounding of 0 is exactly 0; if Q is P - I, that is the rounding of P. So a
        killing rate that the diagonal was too coarse to hold is lost, and only
        `Generator(rates, killing)` keeps it.

        Args:
            Q: A matrix of shape (..., n, n), whose entry (i, j) is the rate from state i to state
                j.

        Returns:
            A `Generator`.

        Examples:
            >>> Generator.from_matrix([[-0.3, 0.1, 0.2], [1, -2, 0], [0, 4, -4]]).killing.tolist()
            [0.0, 1.0, 0.0]
        """
        if isinstance(Q, cls):
            return Q
        generator, _ = cls._read(_as_rates(Q), below_zero)
        check_orientation(generator, 0)
        return generator

    @classmethod
    @beside_its_arguments
    def from_probabilities(cls, P: Any, tol: Any = None) -> Self:
        """P - I, for a chain in discrete time: P's off-diagonal entries, killed at 1 minus the
        row's sum.

        Its absorption times count steps, and its decay rate is 1 minus the maximal eigenvalue of P.

        Args:
            P: A matrix of shape (..., n, n), whose entry (i, j) is the probability of a step from
                state i to state j.
            tol: A float. A row whose sum is within `tol` of 1 sums to exactly 1. By default that
                allows for rounding alone. For a table printed to 8 decimals, pass 1e-7.

        Returns:
            A `Generator`.

        Examples:
            >>> Generator.from_probabilities([[0.9, 0.1], [0.25, 0.5]]).killing.tolist()
            [0.0, 0.25]
        """
        if isinstance(P, cls):
            raise TypeError("P is a Generator already, which stands for P - I; use it as it is")
        generator, _ = cls._read(_as_rates(P), below_one, as_tolerance(tol, "tol"))
        check_orientation(generator, 1)
        return generator

    @classmethod
    def _levelled(cls, A: Matrix) -> tuple[Self, Array]:
        """A less its greatest row sum, and that sum."""
        return cls._read(A, below_greatest)

    @classmethod
    def _read(cls, A: Matrix, rule: Rule, tolerance: Any = None) -> tuple[Self, Any]:
        killing, level = killing_of(A, rule, tolerance)
        generator = object.__new__(cls)
        generator._hold(rates_of(A), killing)
        return generator, level

    @classmethod
    def _of(cls, rates: Matrix, killing: Array) -> Self:
        """From bare rates, with no checks."""
        return object.__new__(cls)._replace(rates=rates, killing=killing)

    def _hold(self, rates: Matrix, killing: Any) -> None:
        killing, self._labels = aligned(killing, "killing", 1, rates._labels)
        if type(killing) is float and rates._is_dense():
            # It takes the precision of the rates. A weakly typed vector would have to be compiled.
            killing = np.full(rates.n, killing, np.finfo(rates.dtype).dtype)
        self.rates = unwrapped(rates._labelled(UNLABELLED))
        # In a trace, a large chain can then be seen to have no killing.
        readable = isinstance(killing, int | float) and self.n > SMALL
        with jax.ensure_compile_time_eval() if readable else contextlib.nullcontext():
            self.killing = as_vector(killing, "killing", self.n)

    @property
    def n(self) -> int:
        return self.rates.n if isinstance(self.rates, Matrix) else self.rates.shape[-1]

    def _bare(self) -> Self:
        return self._replace(rates=wrapped(self.rates)._bare(), _labels=UNLABELLED)

    def _padded(self, extra: int) -> Matrix | None:
        rates = wrapped(self.rates)._padded(extra)
        if rates is None:
            return None
        return self._replace(rates=rates, killing=grown(self.killing, extra))

    def _is_nonnegative(self) -> bool:
        """Of the rates alone."""
        return wrapped(self.rates)._is_nonnegative()

    def _is_dense(self) -> bool:
        return wrapped(self.rates)._is_dense()

    def _is_never_killed(self) -> bool:
        killing = value_of(self.killing)
        return killing is not None and not killing.any()

    def _recurrent(self) -> tuple[Self, np.ndarray | None]:
        rates, states = wrapped(self.rates)._recurrent()
        return self._replace(rates=rates), states

    def _entries(self) -> Entries | None:
        entries = wrapped(self.rates)._entries()
        return None if entries is None else replace(entries, killing=np.asarray(self.killing))

    def _inward(self, x: Any) -> Any:
        return wrapped(self.rates)._inward(x)

    def _outward(self, x: Any) -> Any:
        return wrapped(self.rates)._outward(x)

    def _problem(self, dtype: Any) -> Problem:
        rates = wrapped(self.rates)._problem(dtype).rates
        return GeneratorProblem(rates, -self._inward(self.killing).astype(dtype))

    def _scaled(self, h: Array) -> Self:
        rates = self._problem(self.dtype).rates
        inner = self._inward(h)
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
