"""Markov generators, held as rates so that no diagonal is ever rounded."""

import contextlib
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from .._input.arguments import as_tolerance
from .._input.checks import as_vector
from .._input.conventions import by_columns, check_printing, misread_rates
from .._input.entries import Entries
from .._input.labels import UNLABELLED, aligned
from .._input.row_sums import Reading, RowSums
from .._jax import stop_gradient, xp
from .._jax.devices import beside_its_arguments
from .._jax.host import grown, is_on_host, on_device, value_of
from .._problem import GeneratorProblem, Problem
from .convert import unwrapped, wrapped
from .dense import SMALL
from .killing import Rule, reading_of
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

    _ranks: ClassVar[dict[str, int]] = {"rates": 2, "killing": 1, "_unclear": 1}
    # By state, a row sum that was taken for rounding but may be real. It is infinite where no
    # answer stands, and None if the caller has given the killing, or if every row was seen to be in
    # order.
    _unclear: Any = None

    def __init__(self, rates: Any, killing: Any = 0.0) -> None:
        self._hold(_as_rates(rates), killing)
        has_killing = not (isinstance(killing, int | float) and killing == 0)
        self._unclear = self._refusing(misread_rates(self, has_killing))._unclear

    @classmethod
    @beside_its_arguments
    def from_matrix(cls, Q: Any, tol: Any = None) -> Self:
        """Q's off-diagonal entries, with minus its row sums as `killing`.

        A sum that is 0 but for rounding is exactly 0; if Q is P - I, that is the rounding of P. So
        a killing rate that the diagonal was too coarse to hold is lost, and only
        `Generator(rates, killing)` keeps it. If a sum is so near to 0 that it may be either, an
        answer that depends on it gets the status `ROW_SUMS`.

        Args:
            Q: A matrix of shape (..., n, n), whose entry (i, j) is the rate from state i to state
                j.
            tol: A float. A row whose sum is within `tol` of 0 sums to exactly 0, and any other is
                taken as it is.

        Returns:
            A `Generator`.

        Examples:
            >>> Generator.from_matrix([[-0.3, 0.1, 0.2], [1, -2, 0], [0, 4, -4]]).killing.tolist()
            [0.0, 1.0, 0.0]
        """
        if isinstance(Q, cls):
            return Q
        generator, found = cls._read(_as_rates(Q), RowSums.of_rates, as_tolerance(tol, "tol"))
        if tol is not None:
            return generator._replace(_unclear=None)
        generator = generator._refusing(by_columns(generator, 0))
        if is_on_host(found):
            check_printing(generator, 0, np.asarray(found.killing))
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
                allows for rounding alone, as in `from_matrix`. For a table printed to 4 decimals,
                pass 1e-3. A greater sum raises an error or, in a batch or under `jit`, gives
                the status `ROW_SUMS`.

        Returns:
            A `Generator`.

        Examples:
            >>> Generator.from_probabilities([[0.9, 0.1], [0.25, 0.5]]).killing.tolist()
            [0.0, 0.25]
        """
        if isinstance(P, cls):
            raise TypeError("P is a Generator already, which stands for P - I; use it as it is")
        rule = RowSums.of_probabilities
        generator, found = cls._read(_as_rates(P), rule, as_tolerance(tol, "tol"))
        if not is_on_host(found):
            return generator
        killing, excess = np.asarray(found.killing), np.isinf(np.asarray(found.unclear))
        if excess.any():
            by_columns(generator, 1)
        if excess.ndim == 1 and excess.any():
            row = int(killing.argmin())
            raise ValueError(
                f"{generator._row(row)} of P sums to {1 - float(killing[row]):.12g}, which is more "
                f"than 1. If only a table's rounding does that, pass tol={-1.5 * killing[row]:.1e}"
            )
        if tol is None:
            check_printing(generator, 1, killing)
        return generator

    @classmethod
    def _read(cls, A: Matrix, rule: Rule, tolerance: Any = None) -> tuple[Self, Reading]:
        found = reading_of(A, rule, tolerance)
        generator = object.__new__(cls)
        generator._hold(rates_of(A), found.killing)
        if not is_on_host(found) or np.any(found.unclear) or np.any(np.less(found.killing, 0)):
            generator._unclear = on_device(found.unclear)
        # A `Generator` may have been read from a matrix itself.
        return generator._replace(_unclear=A._unclear) if isinstance(A, cls) else generator, found

    def _refusing(self, members: np.ndarray) -> Self:
        if not members.any():
            return self
        unclear = 0 if self._unclear is None else np.asarray(self._unclear)
        unclear = np.where(members[..., None], np.inf, unclear + np.zeros(self.n))
        return self._replace(_unclear=on_device(unclear.astype(np.finfo(self.dtype).dtype)))

    def _row(self, k: int) -> str:
        states = self._labels.states
        return f"row {k if states is None else states[k]!r}"

    @classmethod
    def _of(cls, rates: Matrix, killing: Array) -> Self:
        """From rates with their pattern as leaves, with no checks."""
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

    def _as_leaves(self) -> Self:
        return self._replace(rates=wrapped(self.rates)._as_leaves(), _labels=UNLABELLED)

    def _padded(self, extra: int) -> Matrix | None:
        rates = wrapped(self.rates)._padded(extra)
        if rates is None:
            return None
        killing, unclear = grown(self.killing, extra), grown(self._unclear, extra)
        return self._replace(rates=rates, killing=killing, _unclear=unclear)

    def _is_nonnegative(self) -> bool:
        """Of the rates alone."""
        return wrapped(self.rates)._is_nonnegative()

    def _is_dense(self) -> bool:
        return wrapped(self.rates)._is_dense()

    def _is_never_killed(self) -> bool:
        killing = value_of(self.killing)
        return killing is not None and not killing.any() and self._unclear is None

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
        killing, unclear = self._inward((self.killing, self._unclear))
        if unclear is not None:
            unclear = stop_gradient(xp.where(unclear < np.inf, unclear, 0))
            unclear = unclear.astype(np.finfo(dtype).dtype)
        return GeneratorProblem(rates, -killing.astype(dtype), unclear=unclear)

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


class AboutChain(Matrix):
    """Its states and its dtype are those of the `chain`."""

    chain: Generator

    @property
    def n(self) -> int:
        return self.chain.n

    @property
    def dtype(self) -> Any:
        return self.chain.dtype

    def _is_nonnegative(self) -> bool:
        return self.chain._is_nonnegative()

    def _is_dense(self) -> bool:
        return self.chain._is_dense()

    def _inward(self, x: Any) -> Any:
        return self.chain._inward(x)

    def _outward(self, x: Any) -> Any:
        return self.chain._outward(x)
