"""Products in a power of two that suits the matrix, so that its scale does not matter."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import optimization_barrier as barrier

from ..._core import Options, Solution, Status
from ..._jax import pytree
from ..._numerics import Wide
from ..._numerics.arrays import where
from ..._numerics.bits import flushed
from ..._numerics.products import typical
from ..._problem import Problem, Rates


@pytree
class _Rescaled(Rates):
    """R times two powers of two, one `before` the product and one `after` it."""

    factorises = False

    rates: Rates
    before: Array
    after: Array

    @property
    def terms(self) -> int:
        return self.rates.terms

    def matvec(self, v: Array) -> Array:
        # Without the barriers, XLA may merge the factors, which are apart to stay in range.
        return self.after * barrier(self.rates.matvec(barrier(self.before * v)))

    def matvecs(self, x: Array) -> Array:
        before, after = self.before[..., None], self.after[..., None]
        return after * barrier(self.rates.matvecs(barrier(before * x)))

    def row_sums(self) -> Array:
        return self.after * barrier(self.before * self.rates.row_sums())


class Scales(NamedTuple):
    """`size` is the most that the root may cancel against, which one huge row does not raise.
    `lost` is what underflow can take from an entry of a product."""

    size: Array
    lost: Array


def in_own_unit(
    solve: Callable[[Problem, Solution, Options, Scales], Solution],
    problem: Problem,
    solution: Solution,
    options: Options,
) -> Solution:
    rounding = problem.rounding
    info = jnp.finfo(problem.stored.dtype)
    rows = problem.masked(jnp.maximum(abs(problem.diagonal), problem.rates.row_sums()))
    usual, largest = typical(rows), problem.max(rows)
    unit = _power_of_two(jnp.maximum(usual, largest * info.tiny**0.75))
    # The product is formed well above the unit, where even the least entry of v cannot underflow.
    before = _power_of_two(jnp.clip(info.eps**-1 / unit, 1, info.eps / info.tiny))
    rates = _Rescaled(problem.rates, before, 1 / (unit * before))
    size = jnp.minimum(problem.max(abs(problem.diagonal)) / unit, 64 * (usual / unit))
    scales = Scales(size, rounding.terms * rounding.tiny * jnp.maximum(rates.after, 1))

    atol = None if options.atol is None else options.atol / unit
    scaled = replace(problem, rates=rates, stored=problem.stored / unit)
    found = solve(scaled, solution, replace(options, atol=atol), scales)
    value, lower, upper = (flushed(x * unit) for x in (found.value, found.lower, found.upper))
    below = (value == 0) & (found.lower * found.upper > 0)
    above = abs(value) == jnp.inf
    status = jnp.where(below, Status.UNDERFLOW, jnp.where(above, Status.OVERFLOW, Status.OK))
    # Flushing to zero must not move a bound inward, and nor must overflow.
    lower = jnp.where((lower == 0) & (found.lower < 0), -info.tiny, jnp.minimum(lower, info.max))
    upper = jnp.where((upper == 0) & (found.upper > 0), info.tiny, jnp.maximum(upper, info.min))
    history = jax.tree.map(lambda x: x * unit, found.history)
    found = replace(found, value=value, lower=lower, upper=upper, history=history)
    return where(solution.pending, found.update(found.ok, status=status), solution)


def _power_of_two(x: Array) -> Array:
    """The one just below x, kept in range with its inverse; 1 for zero."""
    tiny = jnp.finfo(x.dtype).tiny
    x = jnp.where(x > 0, jnp.clip(x, tiny, 1 / tiny), 1)
    return Wide(jnp.ones_like(x), Wide.of(x).e).rounded()
