"""Upper Hessenberg matrices, in O(n^2): blocks of states are eliminated from the last to the first.

The only way down from the states above k leads through k. So once they are eliminated, each of
their unknowns is a constant plus a multiple of x_k: the weight of its first passage to k.
"""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from .._arithmetic import Number, Wide
from .._arithmetic.arrays import (
    concatenate,
    cut,
    full_like,
    index,
    pad,
    paste,
    roll,
    transpose,
    where,
)
from .._arithmetic.products import matmul
from .._input.checks import as_square
from .._input.labels import aligned
from .._plumbing import control, is_concrete, pytree
from .._plumbing.host import is_staging, on_device
from .._problem import Factors, PivotRule, Problem, Rates
from .band.pivoting import nonzero
from .dense import Dense, DenseRates
from .gauss_jordan import Inverse, gauss_jordan


class Hessenberg(Dense):
    """A matrix with nothing below its subdiagonal, as of a branching process. A step costs O(n^2).

    Args:
        array: The square array. Entries below the subdiagonal raise an error or, under `jit`,
            count as zero.
    """

    def __init__(self, array: Any) -> None:
        array, self._labels = aligned(array, "the matrix", 2)
        array = as_square(array, "a Hessenberg matrix")
        self.array = on_device(array)
        # Inside `jit`, a NumPy array counts as traced.
        if is_concrete(array) and (isinstance(array, Array) or not is_staging()):
            given = np.asarray(self.array)
            if any((abs(given[..., i, : i - 1]) > 0).any() for i in range(2, self.n)):
                raise ValueError(
                    "the array is not upper Hessenberg: it has entries below the subdiagonal; "
                    "pass it as a dense array"
                )

    def _problem(self, dtype: Any) -> Problem:
        return replace(super()._problem(dtype), rates=HessenbergRates(self.array.astype(dtype)))


@pytree
class HessenbergRates(DenseRates):
    full: ClassVar[bool] = False
    finds_classes = False
    reuses_factors = False
    product = Rates.product
    roundings = Rates.roundings

    def pattern(self, i: Array, j: Array) -> Array:
        return (i != j) & (j >= i - 1)

    def factor(self, rule: PivotRule) -> Factors:
        return self.factor_scaled(None, rule)

    def factor_scaled(self, h: Array | None, rule: PivotRule) -> Factors:
        """A copy would cost more than the elimination, so h is applied to rows as they are read."""
        n = self.terms
        down = pad(self.array[np.arange(1, n), np.arange(n - 1)], 1, 0)
        down = down if h is None else down * (roll(h, 1) / h)

        def eliminate(first: int, carry: Any, end: Array) -> tuple[Any, Any]:
            # The columns of `passage` are the weights, and the slack that is met on the way.
            (passage, pivots), block = carry, _Block(self.array, h, first, end)
            above, i = block.from_above(passage), block.states
            j = transpose(i)
            rates = where(self.pattern(i, j) & (i < end) & (j < end), block.within)
            rates = rates + where((i < end) & (j == end - 1), above[:, :1])
            leaving = where(i == block.start, block.of(down)[:, None])
            local = replace(block.of(rule), slack=block.of(rule.slack) + above[:, 1:])
            factors = gauss_jordan(rates, local.leaking(leaving[:, 0]).only(i[:, 0] < end))
            new = factors.solve(concatenate([leaving, local.slack], 1))
            weights, rest = passage[:, 0], where(index(new.shape[1], new, 1) > 0, passage)
            carry = block.continued(rest, weights, new), block.into(pivots, factors.pivots)
            return carry, (end, factors, weights)

        carry = full_like(concatenate([down[:, None], rule.slack], 1), 0), full_like(down, 0)
        runs = []
        for first, ends in _runs(self.array):
            carry, blocks = control.scan(partial(eliminate, first), carry, jnp.asarray(ends))
            runs.append(blocks)
        return HessenbergFactors(carry[1], self.array, h, tuple(runs))

    def solve_pivoted(self, diagonal: Array, b: Array) -> Array:
        n = self.terms

        def row(k: Any) -> Array:
            j = jnp.arange(n)
            entries = jnp.where(j == k, diagonal[k], -self.array[k] * (j >= k - 1))
            return jnp.append(entries, b[k])

        def eliminate(held: Array, k: Array) -> tuple[Array, Array]:
            new = jnp.where(k + 1 < n, row(k + 1), 0)
            swap = abs(new[k]) > abs(held[k])
            top, other = jnp.where(swap, new, held), jnp.where(swap, held, new)
            top = top.at[k].set(nonzero(top[k], diagonal))
            return other - other[k] / top[k] * top, top

        _, rows = control.scan(eliminate, row(0), jnp.arange(n))
        return solve_triangular(rows[:, :n], rows[:, n])


@pytree
class HessenbergFactors(Factors):
    """For each block: its end, its inverse, and the weights of the passages to its last state."""

    array: Number
    h: Array | None
    runs: tuple[tuple[Array, Inverse, Number], ...]

    def _solve(self, b: Number) -> Number:
        def substitute(x: Number, block: _Block, factors: Inverse, weights: Number) -> Number:
            return block.continued(x, weights, factors.solve(block.of(b) + block.from_above(x)))

        return self._sweep(substitute, full_like(b, 0))

    def _solve_transposed(self, b: Number) -> Number:
        def substitute(x: Number, block: _Block, factors: Inverse, weights: Number) -> Number:
            # Below the block x is the solution, and from there on the right-hand side so far.
            returned = where(block.states == block.end - 1, matmul(weights[None], x))
            new = where(block.states < block.end, factors.solve_transposed(block.of(x) + returned))
            passed = transpose(matmul(transpose(new), block.rates_up))
            return block.into(x, new) + pad(passed, block.first, 0)

        return self._sweep(substitute, b, reverse=True)

    def _sweep(self, substitute: Any, x: Number, reverse: bool = False) -> Number:
        def step(first: int, x: Number, given: Any) -> tuple[Number, None]:
            return substitute(x, _Block(self.array, self.h, first, given[0]), *given[1:]), None

        runs = list(zip(_runs(self.array), self.runs, strict=True))
        for (first, _), blocks in runs[:: -1 if reverse else 1]:
            x, _ = control.scan(partial(step, first), x, blocks, reverse)
        return x


def _block_size(array: Number) -> int:
    """One matrix needs blocks for its products to be large; a batch is wide already."""
    return min(array.shape[0], 32 if len(array.shape) == 2 else 2)


def _runs(array: Number) -> list[tuple[int, np.ndarray]]:
    """The ends of the blocks, in runs that each skip the columns before their first state."""
    n = array.shape[0]
    count = 3 if n > 1024 and not isinstance(array, Wide) else 1
    runs = np.array_split(np.arange(n, 0, -_block_size(array)), count)
    return [(max(int(ends[-1]) - _block_size(array), 0), ends) for ends in runs]


class _Block:
    """The states just before `end`. To have the size of the others, the first block overlaps the
    second, and ignores its states from `end` on."""

    def __init__(self, array: Number, h: Array | None, first: int, end: Array) -> None:
        self.first, self.end, self.size = first, end, _block_size(array)
        self.start = jnp.maximum(end - self.size, 0)
        self.states, rows = self.start + index(self.size, array), self.of(array)
        self.within, up = cut(rows, self.start, self.size, 1), rows[:, first:]
        if h is not None:
            inverse = 1 / self.of(h)[:, None]
            self.within, up = self.within * (self.of(h) * inverse), up * (h[first:] * inverse)
        self.rates_up = where((self.states < end) & (first + index(up.shape[1], up, 1) >= end), up)

    def from_above(self, x: Number) -> Number:
        return matmul(self.rates_up, x[self.first :])

    def of(self, x: Any) -> Any:
        return cut(x, self.start, self.size)

    def into(self, x: Number, new: Number) -> Number:
        inside = self.start + index(self.size, new) < self.end
        return paste(x, where(inside, new, self.of(x)), self.start)

    def continued(self, x: Number, weights: Number, new: Number) -> Number:
        """x with the block's `new` rows, whose last one the states above pass through."""
        return self.into(x + weights[:, None] * new[self.end - 1 - self.start][None], new)
