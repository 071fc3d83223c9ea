"""The operators whose eigenvalues are found: a chain A itself, and its shifted inverse.

Both are H-transformed by h, so that a reversible chain is symmetric. They multiply real columns.
"""

from typing import Any, NamedTuple, Self

from jax import Array

from .._arithmetic import Number, Wide
from .._arithmetic.arrays import full_like, where
from .._arithmetic.eig import inverse
from .._arithmetic.products import inner, matmul
from .._arithmetic.real_form import times
from .._plumbing import control, xp
from .._problem import Factors, PivotRule, Problem, Rates
from .modes import Triples, in_floats, sector


class Product(NamedTuple):
    """Its eigenvalues are the z themselves."""

    rates: Rates
    diagonal: Array
    states: Array
    h: Any = None

    @classmethod
    def of(cls, A: Problem, diagonal: Array, h: Wide) -> Self:
        return cls(A.rates.scaled(h), diagonal, A.states, h)

    def times(self, X: Array, transposed: bool = False) -> Array:
        rates = self.rates.transpose(xp.ones_like(self.diagonal)) if transposed else self.rates
        return rates.matvecs(X) + self.diagonal[:, None] * X

    def dense(self) -> Array:
        return self.rates.dense() + xp.diag(self.diagonal)

    def to_z(self, values: Array, noise: Array) -> tuple[Array, Array]:
        return values, xp.zeros_like(values.real)

    def slope(self, z: Array) -> Array:
        return xp.ones_like(z.real)

    def residuals(self, X: Array, z: Array, transposed: bool = False) -> Array:
        return self.times(X, transposed) - times(X, z)

    def sizes(self, z: Array) -> Array:
        """What the residuals of the vectors are relative to."""
        apart = abs(z - z[0])
        fastest = abs(self.diagonal).max()
        distinct = apart > xp.finfo(apart.dtype).eps ** 0.8 * fastest
        first = xp.where(distinct.any(), xp.where(distinct, apart, xp.inf).min(), fastest)
        return xp.maximum(abs(z), xp.maximum(apart, first))

    def is_sharp(self, z: Array, norm: Array) -> Array:
        return xp.ones(z.shape, bool)


class Inverse(NamedTuple):
    """|pole| (pole - A)^-1. Its `factors` lack the last part of h, the `weights`."""

    A: Problem
    factors: Factors
    pole: Array
    weights: Array
    h: Wide

    @property
    def states(self) -> Array:
        return self.A.states

    def times(self, X: Array, transposed: bool = False) -> Array:
        solve = self.factors.solve_transposed if transposed else self.factors.solve
        weights = 1 / self.weights if transposed else self.weights
        weights = (weights / weights.max())[:, None]
        return solve(where(self.states[:, None], weights * X)) / weights * abs(self.pole)

    def dense(self) -> Array:
        whole = where(self.states[:, None], self.factors.dense()) * abs(self.pole)
        return whole * (self.weights / self.weights[:, None])

    def to_z(self, values: Array, noise: Array) -> tuple[Array, Array]:
        """Also its reach, which is 0 unless the value drowns in the `noise`. Then z is only known
        to lie far away, and somewhere in its sector."""
        drowned = ~(abs(values) > 2 * noise)
        far = abs(self.pole) * xp.fmax(1 / (3 * noise) - 1, 2.0**-20)
        z = xp.where(drowned, -far, self.pole - abs(self.pole) / values)
        return z, where(drowned, far * (1 - sector(len(self.weights)) / 4))

    def value(self, z: Array) -> Array:
        return abs(self.pole) / (self.pole - z)

    def slope(self, z: Array) -> Array:
        """How far z moves with the eigenvalue."""
        return abs(self.pole - z) / abs(self.value(z))

    def residuals(self, X: Array, z: Array, transposed: bool = False) -> Array:
        """In the units of z. Factors that have subtracted cannot vouch for themselves."""
        return control.cond(
            self.pole > 0,
            lambda: (self.times(X, transposed) - times(X, self.value(z))) * self.slope(z),
            lambda: Product.of(self.A, self.A.diagonal, self.h).residuals(X, z, transposed),
        )

    def sizes(self, z: Array) -> Array:
        return abs(self.pole) + abs(z)

    def is_sharp(self, z: Array, norm: Array) -> Array:
        """Whether z lies near enough to the pole for rounding to leave it twelve digits or so."""
        most = xp.finfo(norm.dtype).eps ** -0.22
        return (norm * self.slope(z) <= most * abs(z)) | (self.pole < 0)


def factors_at(A: Problem, pole: Array, scale: Wide | None) -> Factors:
    """Those of pole - A, after an H-transform by the `scale`. A positive pole needs no subtraction.
    Any other has no pivoting either."""
    scaled = A.rates if scale is None else A.rates.scaled(scale)

    def without_subtraction() -> Factors:
        factors = A.rates.factor(A.with_slack(pole - A.stored))
        return factors if scale is None else scaled.factor(PivotRule.of_pivots(factors.pivots))

    def with_subtraction() -> Factors:
        return scaled.factor(PivotRule.of_diagonal(A.only(pole - A.diagonal, 1)))

    return control.cond(pole > 0, without_subtraction, with_subtraction)


def balancing(A: Problem, factors: Factors) -> tuple[Array, Array]:
    """h, from the column and the row of the inverse at its likeliest state, and whether it is
    clipped because those have zeros.

    In detailed balance, their ratio is the law. For any chain and a positive pole, h leaves no
    entry larger than the diagonal.
    """
    floor = A.rounding.tiny**0.8
    occupied = abs(factors.solve_transposed(A.only(A.ones)))
    state = where(xp.arange(A.n) == occupied.argmax(), A.ones)
    column, row = abs(factors.solve(state)), abs(factors.solve_transposed(state))
    right = column + floor * occupied.max()
    left = row + floor * occupied
    clipped = ~A.all((right == column) & (left == row))
    return A.only(xp.sqrt(right) / xp.sqrt(left), 1), clipped


def wide_balancing(A: Problem, states: Array) -> Wide:
    """The same in wide numbers, from one of these `states` in each class."""
    wide: Any = A.widened()
    faint = Wide.infinitesimal(A.stored.dtype)
    factors = wide.killed_at(faint).factors()
    ones: Number = full_like(wide.stored, 1)
    b = where(states, ones, ones * faint * faint)
    return A.only((factors.solve(b) / factors.solve_transposed(b)).sqrt(), 1)


class Deflation(NamedTuple):
    """The projection that removes the eigenvectors which are known already."""

    right: Array
    dual: Array
    needed: Array

    @classmethod
    def of(cls, known: Triples, locked: Array, h: Wide) -> Self:
        X = where(locked, in_floats(known.right / h[:, None], known.z))
        Y = where(locked, in_floats(known.left * h[:, None], known.z))
        overlaps = inner(Y, X) + xp.diag(~locked)
        return cls(X, matmul(Y, inverse(overlaps).T), locked.any())

    @classmethod
    def none(cls, A: Problem) -> Self:
        return cls(0 * A.ones[:, None], 0 * A.ones[:, None], xp.array(False))

    def __call__(self, Z: Array, transposed: bool = False) -> Array:
        X, Y = (self.dual, self.right) if transposed else (self.right, self.dual)
        return control.cond(self.needed, lambda: Z - matmul(X, inner(Y, Z)), lambda: Z)

    def dense(self) -> Array:
        return xp.eye(len(self.right), dtype=self.right.dtype) - matmul(self.right, self.dual.T)
