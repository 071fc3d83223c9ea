"""Dense matrices."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from jax import Array, lax

from .._input.checks import as_square
from .._input.entries import DenseEntries, Entries
from .._input.labels import aligned
from .._jax import barrier, control, pytree, static, xp
from .._jax.devices import on_cpu
from .._jax.host import grown
from .._numerics import Number, Wide
from .._numerics.arrays import concatenate, cut, diagonal_of, full_like, index, take, where
from .._numerics.bits import is_nonzero
from .._numerics.closure import classes_of
from .._numerics.products import BATCHED, matmul, matvec, total
from .._problem import Factors, PivotRule, Problem, Rates
from .._problem.rates import negative_part
from .gauss_jordan import BLOCK, by_parts
from .matrix import Matrix

# The caller's large array is read so many rows at a time, so that it is not copied.
ROWS = 32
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

    def _is_dense(self) -> bool:
        return type(self) is Dense

    def _entries(self) -> Entries:
        return DenseEntries.of(np.asarray(self.array))

    def _problem(self, dtype: Any) -> Problem:
        array = xp.asarray(self.array, dtype)
        return Problem(DenseRates(array), diagonal_of(array))


@pytree
class DenseRates(Rates):
    """The entries of `array` that `pattern` admits. If it is the caller's `own`, the rest may be
    anything, and are ignored to save a copy."""

    full: ClassVar[bool] = True
    dense_limit: ClassVar[float] = xp.inf
    finds_classes = True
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
        mapped = type(self)(f(*at, self.array, *(other.array for other in others)))
        return type(self)(mapped.dense(), own=False)

    def matvec(self, v: Number) -> Number:
        if not self._is_costly_to_copy:
            return super().matvec(v)

        def product(start: Array) -> Array:
            i = start + index(ROWS, self.array)
            j = index(self.terms, self.array, 1)
            return matvec(where(self.pattern(i, j), cut(self.array, start, ROWS)), v)

        # The last rows overlap those before them.
        n = self.terms
        found = lax.map(product, xp.minimum(xp.arange(0, n, ROWS), n - ROWS))
        return concatenate([lax.collapse(found[:-1], 0, 2), found[-1, -n % ROWS :]])

    def matvecs(self, x: Array) -> Array:
        return matmul(self.dense(), x) if x.ndim == 2 else super().matvecs(x)

    def transpose(self, ones: Array) -> Rates:
        return DenseRates(self.dense().swapaxes(0, 1), own=False)

    @property
    def _is_costly_to_copy(self) -> bool:
        """An accelerator applies the pattern as it reads, and makes no copy."""
        return self.own and self.terms > 2 * SMALL and on_cpu()

    def row_sums(self) -> Number:
        if self._is_costly_to_copy:
            return self.matvec(full_like(self.array[0], 1))
        return barrier(total(self.dense(), 1))

    def dense(self) -> Number:
        i, j = (index(self.terms, self.array, axis) for axis in range(2))
        return where(self.pattern(i, j), self.array) if self.own else self.array

    def classes(self) -> Array:
        return classes_of(is_nonzero(self.array))

    def factor(self, rule: PivotRule) -> Factors:
        # Each part is compiled for itself, which the rare solves in wide numbers would not repay.
        parts = 1 if isinstance(self.array, Wide) else min(self.terms // PART, PARTS)
        return by_parts(self.dense(), rule, parts)

    def roundings(self, n: Any) -> Any:
        return n * (n + 1) * (2 * n + 10) / 3 if self.terms <= BLOCK else Rates.roundings(self, n)

    def negativity(self) -> Array:
        if self.terms <= SMALL:
            return super().negativity()
        # The whole array usually passes, and two passes over it store no copy.
        whole = negative_part(self.array.real.min(1)) + negative_part(self.array.sum(1))
        return control.cond((whole == 0).all(), lambda: whole, super().negativity)

    def product(self, diagonal: Array, v: Array) -> Array:
        # A plain array has its diagonal already or, after `map`, zeros in its place.
        return matvec(self.array, v) + (diagonal - diagonal_of(self.array)) * v

    def members_in_cache(self, entries: int) -> int:
        # LLVM unrolls a loop over 32 members, and then cannot vectorise an update in place.
        return 1 if self.terms > BATCHED else min(max(3 * 2**12 // entries // 16 * 16, 48), 256)
