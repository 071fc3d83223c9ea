"""The product of the seasons, and the vectors between them, in floats or in wide numbers.

Nothing cancels, so only the range can fail. Floats keep their scale in an integer exponent, and
turn into NaN an entry that is too small for the next product.
"""

import math
from typing import Any, NamedTuple, Self

import jax
from jax import Array

from ..._jax import control, xp
from ..._jax.devices import on_cpu
from ..._jax.namespace import is_numpy
from ..._numerics import Number, Wide
from ..._numerics.arrays import concatenate, identity, roll, transpose
from ..._numerics.bits import is_nonzero
from ..._numerics.products import greatest, matmul

# Where each step of a loop is dear, the product is a tree with so many branches.
BRANCHES = 8


class Cycle(NamedTuple):
    """The product of all seasons is `product` times 2**`exponent`.

    Each of the `levels` has the shape (k, n, n, groups * members). It holds groups of k matrices,
    whose products are the matrices of the next level.
    """

    levels: list[Number]
    product: Number
    exponent: Array
    seasons: int

    @classmethod
    def of(cls, As: Number) -> Self:
        """For As of the shape (T, n, n, members)."""
        seasons, n, _, members = As.shape
        levels: list[Number] = []
        exponent = xp.zeros(members, int)
        while not levels or As.shape[0] > 1:
            levels.append(_grouped(As))
            products, exponents = _products(levels[-1])
            exponent = exponent + exponents.reshape(-1, members).sum(0, exponents.dtype)
            As = jax.tree.map(lambda x: xp.moveaxis(x.reshape(n, n, -1, members), 2, 0), products)
        return cls(levels, As[0], exponent, seasons)

    def vectors(self, first: Number, left: bool) -> Number:
        """The right or left vector before each season, given the `first`, in any scale."""
        n, members = first.shape
        vectors = first[None]
        for level in reversed(self.levels):
            starts = vectors[: level.shape[-1] // members]
            # A left vector enters a group at its end, where the next one starts.
            starts = roll(starts, -1) if left else starts
            starts = jax.tree.map(lambda x: xp.moveaxis(x, 0, 1).reshape(n, -1), starts)
            within = _propagated(level, starts, left)
            vectors = jax.tree.map(lambda x: _ungrouped(x, members), within)
        return vectors[: self.seasons]


def in_range(As: Array) -> Array:
    """With NaN for an entry that floats cannot safely multiply."""
    least = _least(As)
    return xp.where(is_nonzero(As) & ~((As > least) & (As < 1 / least)), xp.nan, As)


def _least(x: Array) -> float:
    return math.pow(xp.finfo(x.dtype).tiny, 0.45)


def _grouped(As: Number) -> Number:
    """The last group is filled with identities."""
    seasons, n, _, members = As.shape
    size = seasons if on_cpu() and not is_numpy() else min(seasons, BRANCHES)
    if missing := -seasons % size:
        As = concatenate([As, *[identity(n, As[0])[None]] * missing])

    def regrouped(x: Array) -> Array:
        return xp.moveaxis(x.reshape(-1, size, n, n, members), 0, 3).reshape(size, n, n, -1)

    return jax.tree.map(regrouped, As)


def _ungrouped(vectors: Array, members: int) -> Array:
    size, n, _ = vectors.shape
    return xp.moveaxis(vectors.reshape(size, n, -1, members), 2, 0).reshape(-1, n, members)


def _products(groups: Number) -> tuple[Number, Array]:
    def step(old: tuple[Number, Array], A: Number) -> Any:
        product, exponent = old
        product, more = rescaled(matmul(A, product))
        return (product, exponent + more), None

    start = identity(groups.shape[1], groups[0]), xp.zeros(groups.shape[-1], int)
    return control.scan(step, start, groups)[0]


def _propagated(groups: Number, starts: Number, left: bool) -> Number:
    def step(x: Number, A: Number) -> tuple[Number, Number]:
        image, _ = rescaled(matmul(transpose(A) if left else A, x))
        return image, (image if left else x)[:, 0]

    first, _ = rescaled(starts[:, None])
    return control.scan(step, first, groups, reverse=left)[1]


def rescaled(x: Number) -> tuple[Number, Any]:
    """Matrices of floats over a power of two near their greatest entry, and its exponent."""
    if isinstance(x, Wide):
        return x, 0
    top = greatest(x.reshape(-1, x.shape[-1]))
    exponent = Wide.of(xp.where(top > 0, top, 1)).exponent
    scaled = x * Wide.power_of_two(-exponent, x.dtype).rounded()
    return xp.where((x > 0) & (x < _least(x) * top), xp.nan, scaled), exponent.astype(int)
