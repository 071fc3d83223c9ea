"""The operators whose eigenvalues are found: a chain A itself, and its shifted inverse.

Both are H-transformed by h, so that a reversible chain is symmetric. They multiply real columns.
"""

from typing import NamedTuple, Self

from jax import Array

from .._jax import control, xp
from .._numerics import Wide
from .._numerics.arrays import where
from .._numerics.products import inner, matmul
from .._numerics.tolerances import Tolerances
from .._problem import Factors, Problem, Rates
from .eig import inverse
from .modes import Triples, sector
from .real_form import times


class Product(NamedTuple):
    """Its eigenvalues are the z themselves."""

    rates: Rates
    diagonal: Array
    states: Array

    @classmethod
    def of(cls, A: Problem, diagonal: Array, h: Wide) -> Self:
        return cls(A.rates.scaled(h), diagonal, A.states)

    def times(self, X: Array, transposed: bool = False) -> Array:
        if xp.iscomplexobj(X):
            return self.times(X.real, transposed) + 1j * self.times(X.imag, transposed)
        rates = self.rates.transpose(xp.ones_like(self.diagonal)) if transposed else self.rates
        return rates.matvecs(X) + self.diagonal[:, None] * X

    def dense(self) -> Array:
        return self.rates.dense() + xp.diag(self.diagonal)

    def to_z(self, values: Array, tolerance: Array) -> tuple[Array, Array]:
        return values, xp.zeros_like(values.real)

    def slope(self, z: Array) -> Array:
        return xp.ones_like(z.real)

    def residuals(self, X: Array, z: Array, transposed: bool = False) -> Array:
        return self.times(X, transposed) - times(X, z)

    def sizes(self, z: Array) -> Array:
        """What the residuals of the vectors are relative to."""
        apart = abs(z - z[0])
        fastest = abs(self.diagonal).max()
        distinct = apart > Tolerances(apart.dtype).twelve_digits / 4 * fastest
        first = xp.where(distinct.any(), xp.where(distinct, apart, xp.inf).min(), fastest)
        return xp.maximum(abs(z), xp.maximum(apart, first))

    def is_accurate(self, z: Array, norm: Array) -> Array:
        return xp.ones(z.shape, bool)


class Balance(NamedTuple):
    """h, as the `scale` of an inverse's factors, in powers of two, and `weights` outside them."""

    scale: Wide
    weights: Array

    @classmethod
    def of(cls, h: Wide) -> Self:
        h = h.normalized()
        return cls(Wide(xp.ones_like(h.m), h.e), h.m)

    @property
    def h(self) -> Wide:
        return self.scale * self.weights


class Inverse(NamedTuple):
    """|shift| (shift - A)^-1."""

    A: Problem
    factors: Factors
    shift: Array
    balance: Balance

    @property
    def states(self) -> Array:
        return self.A.states

    @property
    def weights(self) -> Array:
        return self.balance.weights

    def times(self, X: Array, transposed: bool = False) -> Array:
        solve = self.factors.solve_transposed if transposed else self.factors.solve
        weights = 1 / self.weights if transposed else self.weights
        weights = (weights / weights.max())[:, None]
        return solve(where(self.states[:, None], weights * X)) / weights * abs(self.shift)

    def dense(self) -> Array:
        whole = where(self.states[:, None], self.factors.dense()) * abs(self.shift)
        return whole * (self.weights / self.weights[:, None])

    def to_z(self, values: Array, tolerance: Array) -> tuple[Array, Array]:
        """Also its reach, which is 0 unless the value drowns in the `tolerance`. Then z is only
        known to lie far away, and somewhere in its sector."""
        drowned = ~(abs(values) > 2 * tolerance)
        far = abs(self.shift) * xp.fmax(1 / (3 * tolerance) - 1, 2.0**-20)
        z = xp.where(drowned, -far, self.shift - abs(self.shift) / values)
        return z, where(drowned, far * (1 - sector(len(self.weights)) / 4))

    def value(self, z: Array) -> Array:
        return abs(self.shift) / (self.shift - z)

    def slope(self, z: Array) -> Array:
        """How far z moves with the eigenvalue."""
        return abs(self.shift - z) / abs(self.value(z))

    def residuals(self, X: Array, z: Array, transposed: bool = False) -> Array:
        """In the units of z. Factors that have subtracted cannot verify themselves."""
        return control.cond(
            self.shift > 0,
            lambda: (self.times(X, transposed) - times(X, self.value(z))) * self.slope(z),
            lambda: Product.of(self.A, self.A.diagonal, self.balance.h).residuals(X, z, transposed),
        )

    def sizes(self, z: Array) -> Array:
        return abs(self.shift) + abs(z)

    def is_accurate(self, z: Array, norm: Array) -> Array:
        """Whether z lies near enough to the shift for rounding to leave it twelve digits or so."""
        most = 1 / (3 * Tolerances(norm.dtype).four_digits)
        return (norm * self.slope(z) <= most * abs(z)) | (self.shift < 0)


class Deflation(NamedTuple):
    """The projection that removes the eigenvectors which are known already."""

    right: Array
    dual: Array
    needed: Array

    @classmethod
    def of(cls, known: Triples, locked: Array) -> Self:
        X, Y = where(locked, (known.right, known.left))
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
