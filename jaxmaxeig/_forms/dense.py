"""Dense matrices: Gauss-Jordan elimination, which only ever adds, in blocks when large."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import Number, Wide, control, pytree, static
from .._core.arrays import concatenate, cut, full_like, index, pad, paste, take, transpose, where
from .._core.checks import as_square
from .._core.host import grown
from .._core.labels import aligned
from .._core.products import LEADING, fold, matmul, matvec, over
from .._problem import Factors, PivotRule, Problem, Rates
from .._problem.rates import negative_part
from .entries import DenseEntries, Entries
from .matrix import Matrix

BLOCK, ROWS = 64, 32
# A large matrix is eliminated in up to so many parts, of at least so many states.
PARTS, PART = 4, 128
# Up to this size a dense solve is both faster and surer than one by products.
SMALL = 256


class Dense(Matrix):
    """A plain array, so that the rest of the package sees only `Matrix`. It may be NumPy's."""

    _ranks: ClassVar[dict[str, int]] = {"array": 2}

    def __init__(self, array: Any) -> None:
        array, self._labels = aligned(array, "the matrix", 2)
        self.array = as_square(array, "the matrix")

    @property
    def n(self) -> int:
        return self.array.shape[-1]

    def _padded(self, extra: int) -> Self:
        return self._replace(array=grown(self.array, extra, 2))

    def _entries(self) -> Entries:
        return DenseEntries.of(np.asarray(self.array))

    def _problem(self, dtype: Any) -> Problem:
        array = jnp.asarray(self.array, dtype)
        return Problem(DenseRates(array), jnp.diagonal(array))


@pytree
class DenseRates(Rates):
    """The entries of `array` that `pattern` admits. If it is the caller's `own`, the rest may be
    anything, and are ignored to save a copy."""

    full: ClassVar[bool] = True
    dense_limit: ClassVar[float] = jnp.inf
    reuses_factors = True

    array: Number
    own: bool = static(default=True)

    def pattern(self, i: Array, j: Array) -> Array:
        return i != j

    @property
    def terms(self) -> int:
        return self.array.shape[0]

    def map(self, f: Callable[..., Number], rows: Any, columns: Any, *others: Self) -> Self:
        at = take(rows, (slice(None), None)), take(columns, None)
        return type(self)(type(self)(f(*at, *(r.array for r in (self, *others)))).dense(), False)

    def matvec(self, v: Number) -> Number:
        if not self._is_costly_to_copy:
            return super().matvec(v)

        def product(start: Array) -> Array:
            i, j = start + index(ROWS, self.array), index(self.terms, self.array, 1)
            return matvec(where(self.pattern(i, j), cut(self.array, start, ROWS)), v)

        # The last rows overlap those before them.
        n = self.terms
        found = lax.map(product, jnp.minimum(jnp.arange(0, n, ROWS), n - ROWS))
        return concatenate([lax.collapse(found[:-1], 0, 2), found[-1, -n % ROWS :]])

    @property
    def _is_costly_to_copy(self) -> bool:
        return self.own and self.terms > 2 * SMALL

    def row_sums(self) -> Number:
        if self._is_costly_to_copy:
            return self.matvec(full_like(self.array[0], 1))
        entries = self.dense()
        return entries.sum(1) if isinstance(entries, Wide) else fold(jnp.add, entries, 1)

    def dense(self) -> Number:
        n = self.terms
        return where(self.pattern(index(n, self.array), index(n, self.array, 1)), self.array)

    def factor(self, rule: PivotRule) -> Factors:
        # Each part is compiled for itself, which the rare solves in wide numbers would not repay.
        parts = 1 if isinstance(self.array, Wide) else min(self.terms // PART, PARTS)
        return _by_parts(self.dense(), rule, parts)

    def factor_scaled(self, h: Array, rule: PivotRule) -> Factors:
        # XLA would store a matrix of quotients, where it forms products as it needs them.
        return self.map(lambda i, j, r: r * (i * j), 1 / h, h).factor(rule)

    def roundings(self, n: Any) -> Any:
        return n * (n + 1) * (2 * n + 10) / 3 if self.terms <= BLOCK else Rates.roundings(self, n)

    def negativity(self) -> Array:
        # The whole array is quicker to check, and usually passes.
        if self.terms > SMALL:
            # Two passes that store nothing beat one that stores a copy.
            whole = negative_part(self.array.real.min(1)) + negative_part(self.array.sum(1))
        else:
            whole = fold(jnp.add, negative_part(self.array), 1)
        return control.cond((whole == 0).all(), lambda: whole, super().negativity)

    def product(self, diagonal: Array, v: Array) -> Array:
        # A plain array has its diagonal already or, after `map`, zeros in its place.
        held = jnp.moveaxis(jnp.diagonal(self.array), -1, 0)
        return matvec(self.array, v) + (diagonal - held) * v

    def members_in_cache(self, entries: int) -> int:
        room = 2**13 if self.terms < LEADING else 2**15
        return 1 if self.terms > BLOCK // 2 else min(max(room // entries // 8 * 8, 16), 256)


@pytree
class Inverse(Factors):
    """The inverse itself. Its entries are nonnegative, and each is relatively accurate."""

    inverse: Number

    def dense(self) -> Number:
        return self.inverse

    def _solve(self, b: Number) -> Number:
        return matmul(self.inverse, b)

    def _solve_transposed(self, b: Number) -> Number:
        return transpose(matmul(transpose(b), self.inverse))


def gauss_jordan(rates: Number, rule: PivotRule) -> Inverse:
    """Eliminate one state after another; the inverse grows in the columns that are done.

    The diagonal of `rates` holds the loops so far.
    """
    n = rates.shape[0]

    def eliminate(rows: Number, k: Array) -> tuple[Number, Number]:
        row = rows[k]
        j = index(row.shape[0], row)
        out = where(j > k, row)[:n].sum(0)
        pivot = rule.pivot(row[n:], take(rule.diagonal, k), out, row[k])
        row = over(where(j == k, full_like(row, 1), row), pivot)[None]
        others = where(j[None] != k, rows) + rows[:, k, None] * row
        return where(index(n, rows) == k, row, others), pivot

    rows, pivots = control.scan(eliminate, concatenate([rates, rule.slack], 1), jnp.arange(n))
    return Inverse(pivots, rows[:, :n])


def _blocked(rates: Number, rule: PivotRule) -> Inverse:
    """The same elimination, a block of states at a time, so that the work is matrix products."""
    n = rates.shape[0]
    count = -(-n // BLOCK)
    width = -(-n // count)
    size = count * width
    rule = rule.padded(0, size - n)

    def eliminate(rows: Number, start: Array) -> tuple[Number, Number]:
        block = cut(rows, start, width)
        i, j = start + index(width, block), index(block.shape[1], block, 1)
        inside = (j >= start) & (j < start + width)
        out = where(j >= start + width, block)[:, :size].sum(1)
        local = replace(cut(rule, start, width), slack=block[:, size:]).leaking(out)
        factors = gauss_jordan(cut(block, start, width, 1), local)
        block = factors.solve(where(inside, where(i == j, full_like(block, 1)), block))
        rows = where(~inside, rows) + matmul(cut(rows, start, width, 1), block)
        return paste(rows, block, start), factors.pivots

    rows = concatenate([pad(pad(rates, 0, size - n), 0, size - n, 1), rule.slack], 1)
    rows, pivots = control.scan(eliminate, rows, width * jnp.arange(count))
    return Inverse(jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:n], pivots), rows[:n, :n])


@pytree
class Schur(Factors):
    """The `first` states, and the `rest` once those are eliminated. `lower` has the rates from
    the rest to the first, and `upper` the weights of the passages back."""

    first: Factors
    lower: Array
    upper: Array
    rest: Factors

    def _solve(self, b: Array) -> Array:
        y = self.first.solve(b[: len(self.upper)])
        x = self.rest.solve(b[len(y) :] + matmul(self.lower, y))
        return concatenate([y + matmul(self.upper, x), x])

    def _solve_transposed(self, b: Array) -> Array:
        y = b[: len(self.upper)]
        x = self.rest.solve_transposed(b[len(y) :] + transpose(matmul(transpose(y), self.upper)))
        inflow = transpose(matmul(transpose(x), self.lower))
        return concatenate([self.first.solve_transposed(y + inflow), x])


def _by_parts(rates: Number, rule: PivotRule, parts: int) -> Factors:
    """Block LU. Only the diagonal blocks are inverted, which saves over half the arithmetic."""
    n = rates.shape[0]
    if parts <= 1:
        return (gauss_jordan if n <= BLOCK else _blocked)(rates, rule)
    head, tail = slice(n // parts), slice(n // parts, n)
    leaving, lower, early, late = (
        rates[head, tail],
        rates[tail, head],
        *(take(rule, part) for part in (head, tail)),
    )
    first = _blocked(rates[head, head], early.leaking(leaving.sum(1)))
    upper = first.solve(leaving)
    if rule.slack.shape[1]:
        late = replace(late, slack=late.slack + matmul(lower, first.solve(early.slack)))
    rest = _by_parts(rates[tail, tail] + matmul(lower, upper), late, parts - 1)
    return Schur(concatenate([first.pivots, rest.pivots]), first, lower, upper, rest)
