"""Upper Hessenberg matrices, in O(n^2): blocks of states are eliminated from the last to the first.

The only way down from the states above k leads through k. So once they are eliminated, each of
their unknowns is a constant plus a multiple of x_k: the weight of its first passage to k.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from .._input.checks import as_square
from .._input.labels import aligned
from .._jax import control, is_concrete, pytree, static
from .._jax.devices import on_cpu
from .._jax.host import is_on_host, is_staging, on_device
from .._numerics import Number, Wide
from .._numerics.arrays import (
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
from .._numerics.products import matmul
from .._problem import Factors, PivotRule, Problem, Rates
from .band.pivoting import nonzero
from .dense import Dense, DenseRates
from .gauss_jordan import BLOCK, Inverse, completed, gauss_jordan, inverted


class Hessenberg(Dense):
    """A matrix with nothing below its subdiagonal, as of a branching process. A step costs O(n^2).

    Args:
        array: Of shape (..., n, n). Entries below the subdiagonal raise an error or, under `jit`,
            count as zero.

    See Also:
        `models.branching`, which builds one.
    """

    def __init__(self, array: Any) -> None:
        array, self._labels = aligned(array, "the matrix", 2)
        array = as_square(array, "a Hessenberg matrix")
        self.array = on_device(array)
        # Inside `jit`, a NumPy array counts as traced.
        readable = is_concrete(array) and (isinstance(array, Array) or not is_staging())
        if readable and _has_entries_below(self.array):
            raise ValueError(
                "the array is not upper Hessenberg: it has entries below the subdiagonal; "
                "pass it as a dense array"
            )

    def _problem(self, dtype: Any) -> Problem:
        return replace(super()._problem(dtype), rates=HessenbergRates(self.array.astype(dtype)))


def _has_entries_below(array: Array) -> bool:
    if not is_on_host(array):
        with jax.ensure_compile_time_eval():
            return bool((abs(jnp.tril(array, -2)) > 0).any())
    given = np.asarray(array)
    return any((abs(given[..., i, : i - 1]) > 0).any() for i in range(2, array.shape[-1]))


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

    def flow(self, v: Number, into: Array | None = None) -> Number:
        """Quotients would be stored. At this scale, even the least entry of v is safe without."""
        x = v if isinstance(v, Wide) else v * jnp.finfo(v.dtype).tiny.item() ** -0.45
        return self.matvec(x if into is None else where(into, x)) / x

    def factor_scaled(self, h: Number, rule: PivotRule) -> Factors:
        """A copy would cost more than the elimination, so h is applied to rows as they are read."""
        if isinstance(h, Wide):
            return super().factor_scaled(h, rule)
        n = self.terms
        down = pad(self.array[np.arange(1, n), np.arange(n - 1)], 1, 0)
        down = down if h is None else down * (roll(h, 1) / h)

        def own_rates(block: _Block) -> tuple[Number, Number]:
            """Those within it, and the one that leaves it downward."""
            i = block.states
            j = transpose(block.states)
            within = where(self.pattern(i, j) & (i < block.end) & (j < block.end), block.within)
            return within, where(i == block.start, block.of(down)[:, None])

        def without_last(run: _Run, end: Array) -> Inverse:
            """The way back from above leads through the last state, so this need not wait."""
            block = _Block(self.array, h, run, end)
            rates, leaving = own_rates(block)
            inner = block.states < end - 1
            out = where(~transpose(inner), rates).sum(1) + block.rates_up.sum(1) + leaving[:, 0]
            local = block.of(rule).leaking(out).masked(inner[:, 0])
            return inverted(where(inner & transpose(inner), rates), local)

        def eliminate(run: _Run, carry: Any, given: Any) -> tuple[Any, Any]:
            # The columns of `passage` are the weights, and the slack that is met on the way.
            passage, pivots = carry
            end, begun = given
            block = _Block(self.array, h, run, end)
            rates, leaving = own_rates(block)
            above = block.from_above(passage)
            i = block.states
            rates = rates + where((i < end) & (transpose(i) == end - 1), above[:, :1])
            local = replace(block.of(rule), slack=block.of(rule.slack) + above[:, 1:])
            whole = local.leaking(leaving[:, 0]).masked(i[:, 0] < end)
            if begun is None:
                factors = gauss_jordan(rates, whole)
            else:
                factors = completed(begun, rates, whole, end - 1 - block.start)
            new = factors.solve(concatenate([leaving, local.slack], 1))
            weights = passage[:, 0]
            rest = where(index(new.shape[1], new, 1) > 0, passage)
            carry = block.continued(rest, weights, new), block.into(pivots, factors.pivots)
            return carry, (end, factors, weights)

        carry = full_like(concatenate([down[:, None], rule.slack], 1), 0), full_like(down, 0)
        runs = _runs(self.array)
        blocks = []
        for run in runs:
            ends = jnp.asarray(np.array(run.ends))
            # An accelerator begins all blocks at once. That reads the matrix once more.
            begun = None if on_cpu() else jax.vmap(partial(without_last, run))(ends)
            carry, found = control.scan(partial(eliminate, run), carry, (ends, begun))
            blocks.append(found)
        _, pivots = carry
        return HessenbergFactors(pivots, self.array, h, tuple(blocks), runs)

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
    blocks: tuple[tuple[Array, Inverse, Number], ...]
    runs: tuple["_Run", ...] = static()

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

    def _sweep(self, substitute: Callable[..., Number], x: Number, reverse: bool = False) -> Number:
        def step(run: _Run, x: Number, given: Any) -> tuple[Number, None]:
            end, factors, weights = given
            return substitute(x, _Block(self.array, self.h, run, end), factors, weights), None

        runs = list(zip(self.runs, self.blocks, strict=True))
        for run, blocks in runs[:: -1 if reverse else 1]:
            x, _ = control.scan(partial(step, run), x, blocks, reverse)
        return x


class _Run(NamedTuple):
    """Blocks of one `size` with these `ends`, which skip the columns before their `first` state."""

    first: int
    size: int
    ends: tuple[int, ...]


def _runs(array: Number) -> tuple[_Run, ...]:
    """On a CPU one matrix needs blocks for its products to be large; a batch is wide already."""
    n = array.shape[0]
    single = len(array.shape) == 2
    size = min(n, (32 if single else 2) if on_cpu() else BLOCK)
    count = 3 if n > 1024 and on_cpu() and not isinstance(array, Wide) else 1
    parts = (ends.tolist() for ends in np.array_split(np.arange(n, 0, -size), count))
    return tuple(_Run(max(ends[-1] - size, 0), size, tuple(ends)) for ends in parts)


class _Block:
    """The states just before `end`. To have the size of the others, the first block overlaps the
    second, and ignores its states from `end` on."""

    def __init__(self, array: Number, h: Array | None, run: _Run, end: Array) -> None:
        first = run.first
        self.first, self.end, self.size = first, end, run.size
        self.start = jnp.maximum(end - self.size, 0)
        self.states = self.start + index(self.size, array)
        rows = self.of(array)
        self.within = cut(rows, self.start, self.size, 1)
        up = rows[:, first:]
        if h is not None:
            inverse = 1 / self.of(h)[:, None]
            self.within = self.within * (self.of(h) * inverse)
            up = up * (h[first:] * inverse)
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
