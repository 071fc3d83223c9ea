"""A simulation of one class: first until two starts have met, and then for the steps that count."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax import control
from ..._numerics import Number, Wide
from ..._numerics.arrays import stack, where
from ..._numerics.products import matmul
from ..._numerics.units import Unit
from .simulation import BLOCK, Climate, Population

# Two starts have met if their entries differ by this share. The wait for that is at least so long.
MET, PATIENCE = 1e-4, 2**14


class _BurnIn(NamedTuple):
    """`x` has the paths from both starts, which are this far `apart`. If they never meet, their
    growth per step differs by the `bias`."""

    x: Number
    last: Array
    blocks: Array
    apart: Array
    bias: Array


def _vectors(mean: Array, states: Array) -> tuple[Array, Array]:
    """Roughly its right and left ones, with u'v = 1. Any that are positive would be right, so
    plain squaring serves, and is differentiated as it is."""

    def squared(_: Array, P: Array) -> Array:
        P = matmul(P, P)
        return P / P.sum()

    ones, info = states.astype(mean.dtype), jnp.finfo(mean.dtype)
    P = control.fori_loop(0, info.nmant + 8, squared, mean / mean.sum() + jnp.diag(ones) / 16)
    sides = jnp.stack([P.sum(1), P.sum(0)])
    v, u = jnp.where(((sides > info.tiny**0.25) == states).all(), sides, ones)
    return v, u / (u * v).sum()


class Run(NamedTuple):
    """Each matrix is divided by its effect to first order, u A v, whose `logs` have a known mean.
    That takes most of the variance out of the paths."""

    climate: Climate
    population: Population
    v: Array
    logs: Array
    blocks: int
    paths: int

    @classmethod
    def of(cls, climate: Climate, As: Array, states: Array, years: Any, wide: bool) -> Self:
        inside = where(states & states[:, None], As)
        sizes = jnp.maximum(lax.stop_gradient(inside).max((1, 2)), jnp.finfo(As.dtype).tiny)
        exponents = Wide.of(sizes).exponent
        unit = Wide.power_of_two(-exponents[:, None, None], As.dtype)
        relative = Wide.power_of_two(-exponents.max(), As.dtype).times(inside)
        v, u = _vectors((climate.shares[:, None, None] * relative).sum(0), states)

        effects = (unit.times(inside) * (u[:, None] * v)).sum((1, 2))
        effects = jnp.maximum(effects, jnp.finfo(As.dtype).tiny ** 0.5)
        scaled: Number = Wide.exact(As) * unit if wide else unit.times(As)
        population = Population.of(scaled / effects[:, None, None], u, states)
        logs = jnp.log(effects) + exponents.astype(As.dtype) * math.log(2)
        return cls(climate, population, v, logs, years.blocks, years.paths)

    @property
    def expected(self) -> Array:
        return (self.climate.shares * self.logs).sum()

    @property
    def patience(self) -> int:
        """The most blocks that do not count."""
        return max(PATIENCE // BLOCK, 2 * self.blocks)

    def population_of(self, x: Array) -> Number:
        x = jnp.broadcast_to(x, (self.paths, x.shape[-1]))
        x = x / (x * self.population.u).sum(1, keepdims=True)
        return Wide.of(x) if isinstance(self.population.runs, Wide) else x

    def block(self, number: Array, counts: bool, last: Array) -> Array:
        """The years that count are the same however long the burn-in was."""
        return self.climate.block(2 * number + (2 if counts else 1), last)

    def burnt_in(self, states: Array, wanted: Array) -> _BurnIn:
        """From the mean matrix's vector, and from one that has nearly all in one state."""
        v = where(states, self.v)
        favoured = jnp.cumsum(states) - 1 == jnp.arange(self.paths)[:, None] % states.sum()
        x = stack([self.population_of(v), self.population_of(jnp.where(favoured, v, v * 1e-6))])
        late = self.patience // 2

        def step(old: _BurnIn) -> _BurnIn:
            years = self.block(old.blocks, False, old.last)
            x, growth = jax.vmap(self.population.advanced, (0, None))(old.x, years)
            both = x[0] + x[1]
            apart = where(both > 0, Unit.rounded(abs(x[0] - x[1]) / both)).max(1).mean()
            gap = where(old.blocks >= late, (growth[0] - growth[1]).mean() / (late * BLOCK))
            return _BurnIn(x, years[-1], old.blocks + 1, apart, old.bias + gap)

        zero = jnp.zeros_like(v[0])
        start = _BurnIn(x, self.climate.first(self.paths), jnp.int32(0), zero + wanted, zero)
        end = control.while_loop(
            lambda x: (x.apart > MET) & (x.blocks < self.patience), step, start
        )
        return end._replace(bias=where(end.apart > MET, end.bias))

    def counted(self, x: Number, last: Array) -> Array:
        """Each path's growth per step."""

        @jax.checkpoint
        def step(number: Array, old: tuple[Number, Array, Array]) -> tuple[Number, Array, Array]:
            x, last, total = old
            years = self.block(number, True, last)
            x, growth = self.population.advanced(x, years)
            return x, years[-1], total + growth

        start = x, last, jnp.zeros(self.paths, self.logs.dtype)
        *_, total = control.fori_loop(0, self.blocks, step, start)
        return total / (self.blocks * BLOCK)

    def unseen(self) -> Array:
        """The effect of what is too rare to have been drawn: an environment, a change to it, or two
        such changes within a few steps."""
        chances, shares, _ = self.climate
        stays = jnp.diagonal(chances) if len(chances) > 1 else shares
        changes = shares * jnp.maximum(1 - stays, 0)
        draws = float(self.paths * self.blocks * BLOCK)
        twice = 4 * changes**2
        never = shares * (1 - shares) * jnp.exp(-self.paths * shares)
        once = jnp.maximum(changes, never) * jnp.exp(-draws * changes)
        return jnp.maximum(once, twice * jnp.exp(-draws * twice)).max()
