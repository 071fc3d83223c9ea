"""Eigenvalues with their vectors and errors, and how they are ranked."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from .._core import Progress
from .._jax import pytree, xp
from .._numerics import Number, Wide
from .._numerics.arrays import full_like, where
from .._numerics.tolerances import Tolerances
from .chain import KilledChain
from .real_form import argsort, partners


@pytree
class Triples:
    """Along a last axis: eigenvalues z, measured from some origin, and the real form of their
    `right` and `left` vectors. Those are floats after an H-transform, and `Wide` once `unscaled`.

    An eigenvalue's `condition` multiplies any error in the diagonal. It may lie by its `reach`
    ahead of its place in the order. `forward_errors` has the relative errors of its two vectors.
    """

    z: Array
    errors: Array
    reach: Array
    condition: Array
    right: Number
    left: Number
    forward_errors: Array

    @classmethod
    def unknown(cls, A: KilledChain) -> Self:
        like = xp.broadcast_to(A.stored[:1], (A.slots, *A.stored.shape[1:]))
        zero = xp.zeros_like(like)
        infinite = xp.full_like(like, xp.inf)
        vectors = A.ones[:, None] + zero
        return cls(zero + 0j, infinite, zero, zero, vectors, vectors, xp.stack([infinite] * 2))

    @property
    def split(self) -> Array:
        """Whether only rounding may have split the eigenvalues i and j. Their errors are alike."""
        errors, others = self.errors, self.errors[:, None]
        alike = (others < 4 * errors) & (errors < 4 * others)
        return alike & (abs(self.z - self.z[:, None]) < errors + others)

    def merged(self) -> Array:
        """The eigenvalues. Those that are `split` get their mean, which is well conditioned."""
        z, split = self.z, self.split
        z = z + where(split, z[:, None] - z).sum(0) / xp.maximum(split.sum(0), 1).astype(z.dtype)
        return xp.where(abs(z.imag) <= self.errors, z.real, z)

    def times(self, unit: Array) -> Self:
        return replace(self, z=self.z * unit, errors=self.errors * unit, reach=self.reach * unit)

    def unscaled(self, h: Wide) -> Self:
        return replace(self, right=h[:, None] * self.right, left=Wide.of(self.left) / h[:, None])

    def with_zeros(self, exact: Array) -> Self:
        """Where these eigenvalues are known to be 0."""
        z, errors, reach = where(~exact, (self.z, self.errors, self.reach))
        return replace(self, z=z, errors=errors, reach=reach)


@pytree
class Modes(Progress):
    """The best `triples` so far, in order, with their `origin` and their `loss`.

    They were found after an H-transform by `scale`, and from an inverse if `inverted`. That scale
    may be `unfit` for the rates between classes. A search that has `stalled` cannot verify their
    order. If they come from the whole spectrum of a `skewed` matrix, a small residual does not
    verify a vector. The first pair is `perron` if it is real, with vectors of one sign. The
    pattern shows that so many `peripheral` eigenvalues have exactly its modulus.
    """

    triples: Triples
    origin: Array
    loss: Array
    scale: Wide
    inverted: Array
    unfit: Array
    stalled: Array
    skewed: Array
    perron: Array
    peripheral: Array
    steps: Array

    @property
    def fit_scale(self) -> Wide:
        """For the whole matrix."""
        return where(self.unfit, full_like(self.scale, 1), self.scale)


class Order(NamedTuple):
    """Keys that are least for the leading eigenvalues, and move no more than those do.

    By modulus, the origin is at the `centre`. By real part, that is None.
    """

    centre: Array | None

    @classmethod
    def of(cls, A: KilledChain, origin: Array) -> Self:
        return cls(origin if A.wanted.modulus else None)

    def keys(self, z: Array) -> Array:
        if (c := self.centre) is None:
            return -z.real
        # This is |c| - |c + z|, without cancellation.
        both = abs(c) + abs(c + z)
        return where(both > 0, -z.real * (2 * c / both) - abs(z) * (abs(z) / both))

    def of_chain(self, z: Array, reach: Array | float, n: int) -> Array:
        """The least keys within reach, for a chain that leaves no state at a rate above 1.

        Its eigenvalues lie in Gershgorin's disc about -1, and in a sector about the real axis.
        Of those that tie, the nearest comes first, in left and right Krylov spaces alike.
        """
        size = xp.maximum(abs(z) - reach, 0)
        return self._least(z, reach, size, n) + 4 * Tolerances(size.dtype).twelve_digits * size

    def _least(self, z: Array, reach: Array | float, size: Array, n: int) -> Array:
        if self.centre is None:
            return xp.maximum(-z.real - reach, xp.maximum(sector(n) * size, size**2 / 2))
        outside = xp.maximum(abs(z + 1) - 1 - reach, 0)
        return xp.where(reach > size, size, self.keys(z) - reach + 4 * outside)

    def sort(self, z: Array, keys: Array) -> Array:
        """Of the eigenvalues that tie in modulus, the maximal one comes first."""
        if self.centre is not None:
            usable = keys < xp.inf
            maximal = usable & (z.real == xp.where(usable, z.real, -xp.inf).max())
            keys = keys - where(maximal, Tolerances(keys.dtype).eight_digits * abs(self.centre + z))
        return argsort(keys, z)


def sector(n: int) -> float:
    """Every eigenvalue z of a chain with n states has -Re z >= sector(n) |z|."""
    return float(np.sin(np.pi / max(n, 2)))


def distances(z: Array) -> Array:
    """From the origin or the root, which is what the forward errors are relative to."""
    return xp.maximum(abs(z), abs(z - z[0]))


def picked(tree: Any, places: Array) -> Any:
    return jax.tree.map(lambda x: x[..., places], tree)


def in_floats(vectors: Wide, z: Array) -> Array:
    """Each with its largest entry near 1. A conjugate pair has one scale."""
    largest = vectors.e.max(0)
    return vectors.in_unit(xp.maximum(largest, partners(largest, z)))


def loss_of(A: KilledChain, triples: Triples, origin: Array) -> Array:
    """The greatest error, relative to an eigenvalue's distance from the first one. That one's own
    size counts too, unless the matrix is plain, and so has no digits in a tiny root."""
    z = triples.z
    errors = triples.errors[: A.k]
    values = abs(origin + z if A.wanted.period else A.values(origin, z))
    apart = abs(z - z[0])
    first = values[0] if A.given is None else xp.maximum(values[0], apart[min(1, A.n - 1)])
    # A tie has no digits to gain.
    needs = xp.where(xp.arange(len(z)) == 0, first, apart) + 1024 * A.rounding.eps * abs(z)
    errors = errors + errors[0] * (xp.arange(A.k) > 0)
    loss = where(errors != 0, errors / needs[: A.k]).max()
    return xp.where(loss >= 0, loss, xp.inf)
