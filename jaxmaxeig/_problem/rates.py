"""The off-diagonal entries of a matrix: all that a method knows of its form.

Entries are floats or `Wide` numbers. Vectors have the shape (n, *batch): with the batch last,
small matrices vectorise.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._jax import pytree
from .._numerics import Number, Wide
from .._numerics.arrays import where
from .._numerics.bits import is_nonzero
from .factors import Factors, PivotRule

Linear = Callable[[Array], Array]


class Rates:
    """The off-diagonal part R of an n x n matrix. A form defines the first four members."""

    @property
    def terms(self) -> int:
        """The most entries that a row can have, which bounds the rounding of its sum."""
        raise NotImplementedError

    def map(self, f: Callable[..., Number], rows: Any, columns: Any, *others: Self) -> Self:
        """The same layout, with the entries f(rows[i], columns[j], self[i, j], *others[i, j])."""
        raise NotImplementedError

    def row_sums(self) -> Number:
        raise NotImplementedError

    def factor(self, rule: PivotRule) -> Factors:
        """D - R, eliminated with no subtraction but that of the rule."""
        raise NotImplementedError

    # The traits that methods go by.

    # Whether it has `factor`. The other forms are solved by products alone.
    factorises: Any = True
    # Whether elimination fills it in so much that products are tried first.
    fills: Any = False
    # Whether a new shift costs so many solves that a factorisation should serve while it can.
    reuses_factors: Any = False
    # Whether every entry is stored, so that a factorisation costs as much as n products.
    full: ClassVar[bool] = False
    tridiagonal: ClassVar[bool] = False
    # Whether it has `map`. Otherwise its entries cannot be seen.
    explicit: ClassVar[bool] = True
    # Whether it has `classes`, which the search for several eigenvalues uses.
    finds_classes: Any = False
    # With negative entries it is made dense, up to this size.
    dense_limit: ClassVar[float] = 512

    @property
    def large_and_sparse(self) -> bool:
        """A long band or a sparse pattern, on which to spare factorisations is worth compiling."""
        return self.reuses_factors and self.explicit and not self.full

    # The rest follows from the above; a form may know a quicker way.

    def roundings(self, n: Any) -> Any:
        """The most roundings that an entry of a subtraction-free solve on n states can suffer."""
        return math.inf

    def apply(self, f: Callable[..., Number], *others: Self) -> Self:
        return self.map(lambda _, __, *entries: f(*entries), None, None, *others)

    def widened(self) -> Self:
        return self.apply(Wide.exact)

    def edges(self) -> Self:
        """1 where there is a rate, even a subnormal one."""
        return self.apply(lambda r: is_nonzero(r).astype(r.dtype))

    def for_products(self) -> Self:
        """The same entries, without what only `factor` needs."""
        return self

    def classes(self) -> Array:
        """For each state, one state of its communicating class, the same for all of them."""
        raise NotImplementedError

    def within(self, mask: Array) -> Self:
        return self.map(lambda i, j, r: where(i & j, r), mask, mask)

    def into(self, states: Array) -> Array:
        """Each row's total rate into these states. Unlike a product, it reads no other entry."""
        return self.map(lambda _, j, r: where(j, r), None, states).row_sums()

    def dense(self) -> Array:
        sums = self.row_sums()
        states = jnp.arange(len(sums))
        array = jnp.zeros((len(sums), *sums.shape), sums.dtype)

        def place(i: Array, j: Array, entries: Array) -> Array:
            nonlocal array
            array = array.at[i, j].add(entries)
            return entries

        self.map(place, states, states)
        return array

    def negativity(self) -> Array:
        """By row: NaN if an entry is not finite, and else negative just if an entry is."""
        return self.apply(negative_part).row_sums()

    def matvec(self, v: Number) -> Number:
        return self.map(lambda _, v_j, r: r * v_j, None, v).row_sums()

    def matvecs(self, x: Array) -> Array:
        """The products with several vectors, which lie along one more axis at the end."""
        return jax.vmap(self.matvec, -1, -1)(x)

    def product(self, diagonal: Array, v: Array) -> Array:
        """Av, given the diagonal of A."""
        return self.matvec(v) + diagonal * v

    def transpose(self, ones: Array) -> "Rates":
        """R', for products."""
        return Transposed(self, ones)

    def transposed_product(self, diagonal: Array) -> Linear:
        """The product with A', given the diagonal of A."""
        return partial(transposed, partial(self.product, diagonal))

    def scaled(self, h: Number) -> Self:
        """The H-transform diag(h)^-1 R diag(h), in the arithmetic of the entries."""
        return self.map(_transformed, h, h)

    def factor_scaled(self, h: Number, rule: PivotRule) -> Factors:
        return (self if h is None else self.scaled(h)).factor(rule)

    def flow(self, v: Number, into: Array | None = None) -> Number:
        """Rv / v in the arithmetic of the entries, perhaps of only the rates `into` some states."""
        return self.map(_transformed, v, v if into is None else where(into, v)).row_sums()

    def symmetrization(self) -> tuple[Array, Callable[[Array], tuple[Wide, Array]]] | None:
        """The row sums of a symmetric H-transform, if one is known. With them comes a function of
        the states, for its h and whether they all lead to each other."""
        return None

    def solve_pivoted(self, diagonal: Array, b: Array) -> Array:
        """x with (diagonal - R) x = b, stable for any diagonal; one matrix, one vector."""
        return jnp.linalg.solve(jnp.diag(diagonal) - self.dense(), b)

    def working_numbers(self, entries: int, n: int) -> float:
        """About how many numbers an accelerator holds for each member, in the costliest stage."""
        return 12 * entries + 64 * n

    def members_in_cache(self, entries: int) -> int:
        """How many members to solve at once on a CPU, if each stores so many entries."""
        return min(2**17 // entries // 8 * 8 or 2**17 // entries or 1, 256)


def _transformed(h_i: Number, h_j: Number, r: Number) -> Number:
    mixed = isinstance(h_i, Wide) and not isinstance(r, Wide)
    return (h_j / h_i).times(r) if mixed else r * (h_j / h_i)


def negative_part(x: Array) -> Array:
    """2 min(Re x, 0), or NaN if x is not finite. A constant here would cost XLA an array."""
    return x.real - abs(x.real) + abs(x - x)


def transposed(product: Linear, u: Array) -> Array:
    """A'u, given the product with A."""
    return jax.linear_transpose(product, u)(u)[0]


def transposable(linear: Linear, z: Array) -> Array:
    """linear(z), as a derivative: JAX can transpose that, though not every loop in `linear`."""
    return jax.jvp(linear, (jnp.zeros_like(z),), (z,))[1]


@pytree
class Transposed(Rates):
    """R', known by its product alone."""

    factorises = False

    rates: Rates
    ones: Array

    @property
    def terms(self) -> int:
        return len(self.ones)

    def matvec(self, v: Array) -> Array:
        return transposed(self.rates.matvec, v)

    def row_sums(self) -> Array:
        return self.matvec(self.ones)
