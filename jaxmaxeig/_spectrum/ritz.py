"""The leading eigenvalues of an operator, from its whole spectrum.

To first order, an error is |y|'|r| / |y'x| for the vectors x and y and the residual r.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

from jax import Array

from .._jax import xp
from .._numerics import Wide
from .._numerics.arrays import where
from .._numerics.products import matmul
from .chain import KilledChain
from .eig import eig
from .modes import Triples, picked
from .operators import Deflation, Inverse, Product
from .real_form import moduli, overlaps, times


class Candidates(NamedTuple):
    """`spread` is what a value's error would be if it were well conditioned, and `norm` is that of
    the operator. A Krylov space may have been left before it `settled`, with this z and spread
    still `unsettled`. A whole spectrum is `skewed` if some of its vectors are nearly parallel. With
    fewer states than slots, the last candidates stand for `masked` states."""

    triples: Triples
    residuals: tuple[Array, Array]
    spread: Array
    norm: Array
    symmetric: Array
    settled: Array
    unsettled: tuple[Array, Array]
    restarts: Array
    skewed: Array | bool = False
    masked: Array | bool = False

    def with_forward_errors(self, T: Product | Inverse, h: Wide) -> Self:
        """The vectors' relative residuals, without the H-transform."""
        found, z = self.triples, self.triples.z

        def forward_error(h: Wide, vectors: Array, residuals: Array) -> Array:
            weights = where(T.states, h.in_unit(where(T.states, h.e).max()))[:, None]
            worst = moduli((weights * abs(residuals)).max(0), z)
            size = moduli((weights * abs(vectors)).max(0), z)
            return or_infinite(where((worst != 0) | (size == 0), worst / size / T.sizes(z)))

        forward_errors = map(forward_error, (h, 1 / h), (found.right, found.left), self.residuals)
        return self._replace(triples=replace(found, forward_errors=xp.stack(list(forward_errors))))


def of_whole(
    A: KilledChain,
    T: Product | Inverse,
    deflation: Deflation | None,
    sort: Callable[[Array, Array, Array], Array],
) -> Candidates:
    """`sort(z, reach, usable)` puts the eigenvalues in order."""
    eps = A.rounding.eps
    M = whole = T.dense()
    terms = abs(M)
    if deflation is not None:
        P = deflation.dense()
        M = matmul(P, matmul(M, P))
        terms = matmul(abs(P), matmul(terms, abs(P)))
    unit = xp.maximum(terms.max(), A.rounding.tiny)
    M, terms = M / unit, terms / unit
    skew = abs(M - M.T).max()
    symmetric = skew <= (0 if deflation is None else 64 * eps)
    # This sets the masked states apart from every true eigenvalue.
    values, X, Y = eig(M - xp.diag(where(~T.states, 2 * terms.sum(1).max() + 1)), symmetric)

    x, y = moduli(X, values), moduli(Y, values)
    right = moduli(matmul(M, X) - times(X, values), values)
    left = moduli(matmul(M.T, Y) - times(Y, values), values)
    rounding = (A.size + 16) * (eps / 2) * matmul(terms, x)
    overlap = overlaps(Y, X, values)
    errors = or_infinite((y * (right + rounding) + x * left).sum(0) / overlap)
    # The first order overstates how far the members of a cluster lie from their neighbours.
    apart = values - values[:, None]
    distances = xp.maximum(abs(apart.real), abs(apart.imag))
    nearest = xp.where(xp.eye(A.n, dtype=bool), xp.inf, distances).min(0)
    reach = xp.minimum(errors, 3 * nearest)
    # A defective pair moves with the square root of an error, however near LAPACK has put them.
    errors = xp.minimum(errors, 2 * xp.sqrt(errors * (nearest + 16 * eps)))
    if deflation is not None:
        reach = xp.maximum(reach, eps)

    z, far = T.to_z(unit * values, unit * reach)
    slope = unit * T.slope(z)
    errors = xp.where(far > 0, xp.inf, slope * errors)
    reach = xp.where(far > 0, far, slope * reach)
    usable = where(T.states[:, None], x).sum(0) > where(~T.states[:, None], x).sum(0)
    errors = xp.where(usable, errors, xp.inf)
    skewed = (usable & ~(overlap > A.rounding.four_digits)).any()
    first = sort(z, reach, usable)[: A.slots]
    z, errors, reach, condition = picked((z, errors, reach, (x * y).sum(0) / overlap), first)
    values, X, Y, r, s = picked((unit * values, X, Y, unit * right, unit * left), first)
    if deflation is not None:
        r, s = matmul(whole, X) - times(X, values), matmul(whole.T, Y) - times(Y, values)
    return Candidates(
        triples_of(T, z, errors, reach, condition, X, Y),
        residuals=(r * T.slope(z), s * T.slope(z)),
        spread=reach,
        norm=unit,
        symmetric=symmetric,
        settled=symmetric | True,
        unsettled=(z[0], reach[0]),
        restarts=xp.int32(1),
        skewed=skewed,
        masked=~usable[first],
    )


def triples_of(
    T: Product | Inverse,
    z: Array,
    errors: Array,
    reach: Array,
    condition: Array,
    X: Array,
    Y: Array,
) -> Triples:
    right, left = where(T.states[:, None], (X, Y))
    return Triples(z, errors, reach, condition, right, left, xp.zeros((2, len(z)), errors.dtype))


def or_infinite(errors: Array) -> Array:
    return xp.where(errors >= 0, errors, xp.inf)
