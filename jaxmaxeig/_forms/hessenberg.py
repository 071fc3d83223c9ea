"""Upper Hessenberg matrices, in O(n^2): blocks of states are eliminated from the last to the first.

The only way down from the states above k leads through k. So once they are eliminated, each of
their unknowns is a constant plus a multiple of x_k: the weight of its first passage to k.
"""

from dataclasses import replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from .._core import Number, control, is_concrete, pytree
from .._core.arrays import concatenate, cut, full_like, index, pad, paste, transpose, where
from .._core.checks import as_square
from .._core.host import is_staging, on_device
from .._core.labels import aligned
from .._core.products import matmul
from .._problem import Factors, PivotRule, Problem, Rates
from .band.pivoting import nonzero
from .dense import Dense, DenseRates, Inverse, gauss_jordan


class Hessenberg(Dense):
    """An upper Hessenberg matrix, from a square array. O(n^2) a step.

    Entries below the subdiagonal raise an error or, under a trace, count as zero.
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
    product = Rates.product
    roundings = Rates.roundings

    def pattern(self, i: Array, j: Array) -> Array:
        return (i != j) & (j >= i - 1)

    def factor(self, rule: PivotRule) -> Factors:
        n = self.terms
        down = pad(self.array[np.arange(1, n), np.arange(n - 1)], 1, 0)

        def eliminate(carry: Any, end: Array) -> tuple[Any, Any]:
            # The columns of `passage` are the weights, and the slack that is met on the way.
            (passage, pivots), block = carry, _Block(self.array, end)
            above, i = matmul(block.rates_up, passage), block.states
            j = transpose(i)
            rates = cut(block.rows, block.start, block.size, 1)
            rates = where(self.pattern(i, j) & (i < end) & (j < end), rates)
            rates = rates + where((i < end) & (j == end - 1), above[:, :1])
            leaving = where(i == block.start, block.of(down)[:, None])
            local = replace(block.of(rule), slack=block.of(rule.slack) + above[:, 1:])
            factors = gauss_jordan(rates, local.leaking(leaving[:, 0]).only(i[:, 0] < end))
            new = factors.solve(concatenate([leaving, local.slack], 1))
            weights, rest = passage[:, 0], where(index(new.shape[1], new, 1) > 0, passage)
            carry = block.continued(rest, weights, new), block.into(pivots, factors.pivots)
            return carry, (end, factors, weights)

        empty = full_like(concatenate([down[:, None], rule.slack], 1), 0), full_like(down, 0)
        (_, pivots), blocks = control.scan(
            eliminate, empty, jnp.arange(n, 0, -_block_size(self.array))
        )
        return HessenbergFactors(pivots, self.array, blocks)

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
    blocks: tuple[Array, Inverse, Number]

    def _solve(self, b: Number) -> Number:
        def substitute(x: Number, given: Any) -> tuple[Number, None]:
            block, (_, factors, weights) = _Block(self.array, given[0]), given
            new = factors.solve(block.of(b) + matmul(block.rates_up, x))
            return block.continued(x, weights, new), None

        return control.scan(substitute, full_like(b, 0), self.blocks)[0]

    def _solve_transposed(self, b: Number) -> Number:
        def substitute(x: Number, given: Any) -> tuple[Number, None]:
            # Below the block x is the solution, and from there on the right-hand side so far.
            block, (end, factors, weights) = _Block(self.array, given[0]), given
            returned = where(block.states == end - 1, matmul(weights[None], x))
            new = where(block.states < end, factors.solve_transposed(block.of(x) + returned))
            return block.into(x, new) + transpose(matmul(transpose(new), block.rates_up)), None

        return control.scan(substitute, b, self.blocks, reverse=True)[0]


def _block_size(array: Number) -> int:
    """One matrix needs blocks for its products to be large; a batch is wide already."""
    return min(array.shape[0], 32 if len(array.shape) == 2 else 2)


class _Block:
    """The states just before `end`. To have the size of the others, the first block overlaps the
    second, and ignores its states from `end` on."""

    def __init__(self, array: Number, end: Array) -> None:
        self.end, self.size = end, _block_size(array)
        self.start = jnp.maximum(end - self.size, 0)
        self.states, self.rows = self.start + index(self.size, array), self.of(array)
        above = index(array.shape[0], array, 1) >= end
        self.rates_up = where((self.states < end) & above, self.rows)

    def of(self, x: Any) -> Any:
        return cut(x, self.start, self.size)

    def into(self, x: Number, new: Number) -> Number:
        inside = self.start + index(self.size, new) < self.end
        return paste(x, where(inside, new, self.of(x)), self.start)

    def continued(self, x: Number, weights: Number, new: Number) -> Number:
        """x with the block's `new` rows, whose last one the states above pass through."""
        return self.into(x + weights[:, None] * new[self.end - 1 - self.start][None], new)
