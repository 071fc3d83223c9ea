"""How fast c F(t) - V(t) grows over many periods, and the gradient of that."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..._input.row_sums import RowSums
from ..._jax import control
from ..._numerics import Wide
from ..._numerics.arrays import concatenate, full_like, identity, index, take, transpose, where
from ..._numerics.bits import is_nonzero
from ..._numerics.closure import reachable
from .propagator import Propagator, exponential, halvings
from .stack import Stacked


class Model(NamedTuple):
    """F and V of the shape (n, n, T, ...), the column sums of V, and the length h of a part.

    `cycles` marks the pairs of states in a class where infections lead to more. Only those bear on
    R0. It is `endless` if one such state is never left.
    """

    F: Array
    V: Array
    losses: Array
    h: Array
    cycles: Array
    endless: Array

    @classmethod
    def of(cls, problem: Stacked) -> Self:
        F, V, h = rates_of(problem)
        F, V = (jnp.moveaxis(x, 0, 2) for x in (F, V))
        # Beside fast moves, a slow loss has its digits only in the exact sum.
        sums = RowSums.of(lambda f, x: f(V, x).sum(0), V[0] * 0)
        losses = sums.high + sums.low
        infects, moves = is_nonzero(F).any(2), is_nonzero(V).any(2)
        both = reachable(jnp.stack([moves, moves | infects], 2))
        reach_by_moves, reach = both[:, :, 0], both[:, :, 1]
        same = reach & transpose(reach)
        breeding = (same & infects).any(0)

        leaks = (abs(losses) > sums.rounding).any(1)
        closed = ~(reach_by_moves & (leaks[:, None] | ~transpose(reach_by_moves))).any(0)
        cycles = same & (same & breeding[None]).any(1)
        losses = where(~closed[:, None], losses)
        return cls(F, V, losses, h, cycles, (closed & breeding).any(0))

    def seasons(self, c: Array) -> Propagator:
        """Along the first axis."""
        F = c * self.F
        found = exponential(F, self.V, self.losses, self.h, halvings(F, self.V, self.h))
        return jax.tree.map(lambda x: jnp.moveaxis(x, x.ndim - 1 - c.ndim, 0), found)


def rates_of(problem: Stacked) -> tuple[Array, Array, Array]:
    rates, dtype = problem.stack, problem.stored.dtype
    F, V = jnp.broadcast_arrays(rates.matrices.astype(dtype), rates.V.astype(dtype))
    return F, V, rates.period.astype(dtype) / len(F)


class _Powers(NamedTuple):
    """Over so many `periods`, the `infected` grow by e**`log`, and last by the `rate` in each.
    The survivors have been few for `age` doublings."""

    propagator: Propagator
    infected: Wide
    periods: Array
    log: Array
    rate: Array
    age: Array
    going: Array


def high_power(model: Model, seasons: Propagator, wanted: Array, vectors: bool) -> _Powers:
    """Double the time until the infected have clearly grown or faded. Unless the `vectors` are
    wanted, it is enough that all states grow alike (Collatz and Wielandt)."""
    n, digits, eps = len(model.F), jnp.finfo(model.F.dtype).nmant, jnp.finfo(model.F.dtype).eps
    inside = model.cycles.any(1)

    def doubled(old: _Powers) -> _Powers:
        new = old.propagator.then(old.propagator)
        whole = where(model.cycles, new.whole)
        # The root lies between a diagonal entry and the sum of all.
        infected = whole.sum(1)
        most = infected.sum(0).log()
        least = where(identity(n, whole.m) > 0, whole).sum(0).sum(0).log() - jnp.log(float(n))
        clear = jnp.maximum(least, -most) > digits + 8 * (most - least)
        survivors = where(model.cycles, new.survivors.rounded()).max((0, 1))
        if not vectors:
            misses = where(inside, abs((infected / old.infected).log() - (most - old.log)))
            clear = clear | (survivors < eps) & (misses.max(0) <= 16 * eps)
        age = old.age + (survivors < 0.5)
        going = ~clear & (age < digits + 8) & ~multiplies(new) & (old.periods < jnp.inf)
        rate = (most - old.log) / old.periods
        return _Powers(new, infected, 2 * old.periods, most, rate, age, going)

    first = take(seasons, 0)
    period, _ = control.scan(lambda x, y: (x.then(y), None), first, take(seasons, slice(1, None)))
    infected = where(model.cycles, period.whole).sum(1)
    log = infected.sum(0).log()
    age = jnp.zeros(log.shape, "i4")
    start = _Powers(period, infected, jnp.ones_like(log), log, log, age, wanted)
    return control.while_each(lambda x: x.going, doubled, start)


def multiplies(x: Propagator) -> Array:
    """Whether some state does, with no new infections."""
    survivors = x.survivors.rounded()
    return where(identity(len(survivors), survivors) > 0, survivors).max((0, 1)) > 2


def slopes(model: Model, c: Array, wanted: Array) -> Wide:
    """A multiple of the gradient of the growth by c F - V, in each part.

    That is the integral of u(s) v(s)' over the part, which is a corner of the exponential of a
    matrix twice as large (Van Loan).
    """
    n, seasons = len(model.F), model.seasons(c)
    power = high_power(model, seasons, wanted, vectors=True).propagator.whole
    returns = where(model.cycles & (identity(n, power.m) > 0), power).sum(0)
    likeliest = index(n, returns) == returns.e.argmax(0)
    v, u = where(likeliest[None], power).sum(1), where(likeliest[:, None], power).sum(0)

    def forward(v: Wide, E: Wide) -> tuple[Wide, Wide]:
        return (E * v[None]).sum(1), v

    def backward(u: Wide, E: Wide) -> tuple[Wide, Wide]:
        return (u[:, None] * E).sum(0), u

    _, vs = control.scan(forward, v, seasons.whole)
    _, us = control.scan(backward, u, seasons.whole, reverse=True)
    outer = transpose(vs)[:, None] * transpose(us)[None]

    def blocks(diagonal: Any, corner: Any) -> Any:
        rows = [diagonal, corner], [full_like(diagonal, 0), diagonal]
        return concatenate([concatenate(row, 1) for row in rows])

    F, V = c * model.F, model.V
    larger = blocks(Wide.of(F), outer), blocks(V, 0 * V), concatenate([model.losses] * 2)
    return transpose(exponential(*larger, model.h, halvings(F, V, model.h)).born[:n, n:])
