"""exp(h (F - V)) in wide numbers, by a series and squarings that are nonnegative.

Each squaring would double the error in a slow state, so that fast rates cost digits. So the paths
with no new infection are kept apart, and their columns are scaled to sums that are known exactly.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ..._jax import barrier, control
from ..._numerics import Number, Wide
from ..._numerics.arrays import full_like, identity, where
from ..._numerics.products import matmul, total
from ..._numerics.units import Unit

# The series is exact to rounding up to this norm.
TERMS, NORM = 12, 0.25


class Propagator(NamedTuple):
    """From the start of a time to its end: the `survivors`, and all who were `born` meanwhile.

    The survivors' columns sum to 1 - `loss`. Batch axes come last.
    """

    survivors: Number
    born: Number
    loss: Array

    @property
    def whole(self) -> Number:
        return self.survivors + self.born

    def then(self, later: Self) -> Self:
        survivors = barrier(matmul(later.survivors, self.survivors))
        born = matmul(barrier(later.whole), self.born) + matmul(later.born, self.survivors)
        loss = self.loss + total(later.loss[:, None] * Unit.rounded(self.survivors))
        return type(self)(survivors, born, loss).corrected()

    def corrected(self) -> Self:
        sums = total(Unit.rounded(self.survivors))
        factor = barrier(jnp.where(abs(self.loss) < 0.5, (1 - self.loss) / sums, 1))
        return self._replace(survivors=self.survivors * factor)


class _Doubling(NamedTuple):
    propagator: Propagator
    remaining: Array


def halvings(F: Array, V: Array, h: Array) -> Array:
    """How often to halve h for the series. A path through all n states needs room too."""
    norm = total(F + abs(V)).max(0) * h
    return where(norm < jnp.inf, jnp.ceil(jnp.log2(norm + len(V)) - math.log2(NORM))).astype("i4")


def exponential(F: Number, V: Array, losses: Array, h: Array, k: Array) -> Propagator:
    """Given the column sums of V, and k `halvings`. The series has the arithmetic of F."""
    step = Wide.of(h) * Wide.power_of_two(-k, V.dtype)
    F = (F * step).normalized() if isinstance(F, Wide) else step.times(F)
    first = _series(F, step.times(V), step.times(losses))
    if isinstance(F, Wide):
        return _doubled(first, k)
    # So many squarings use only a quarter of the float range.
    in_floats = jnp.minimum(k, int(math.log2(jnp.finfo(V.dtype).maxexp / 16 / NORM)))
    survivors, born, loss = _doubled(first, in_floats)
    return _doubled(Propagator(Wide.of(survivors), Wide.of(born), loss), k - in_floats)


def _doubled(first: Propagator, times: Array) -> Propagator:
    def step(old: _Doubling) -> _Doubling:
        return _Doubling(old.propagator.then(old.propagator), old.remaining - 1)

    return control.while_each(lambda x: x.remaining > 0, step, _Doubling(first, times)).propagator


def _series(F: Number, V: Array, losses: Array) -> Propagator:
    """exp(F - V) is exp(-s) exp(F + sI - V), by Horner's rule."""
    eye = identity(len(V), V)
    shift = jnp.maximum(where(eye > 0, V).max((0, 1)), 0)
    moves = shift * eye - V

    def like_F(x: Array) -> Number:
        return Wide.of(x) if isinstance(F, Wide) else x

    def term(j: Array, old: tuple[Array, Number, Array]) -> tuple[Array, Number, Array]:
        survivors, born, loss = old
        order = (TERMS - j).astype(V.dtype)
        born = matmul(like_F(moves) + F, born) + matmul(F, like_F(survivors))
        survivors = eye + matmul(moves, survivors) / order
        return survivors, born / order, losses - total(loss[:, None] * V) / (order + 1)

    survivors, born, loss = control.fori_loop(0, TERMS, term, (eye, full_like(F, 0), losses))
    decay = jnp.exp(-shift)
    return Propagator(like_F(survivors * decay), born * decay, loss).corrected()
