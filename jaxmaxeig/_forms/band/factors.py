"""The factors of a band: triangular on a CPU, and by cyclic reduction on an accelerator."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax

from ..._core import Number, pytree
from ..._core.arrays import concatenate, full_like, roll
from ..._core.products import over
from ..._problem import Factors, PivotRule
from .cyclic_reduction import cyclic_reduction


@pytree
class Triangular(Factors):
    """(I - L) diag(pivots) (I - U), with the columns of L and the rows of U beyond the diagonal."""

    lower: Number
    upper: Number

    def _solve(self, b: Number) -> Number:
        n, width = self.lower.shape[:2]
        k, d = jnp.arange(n)[:, None], jnp.arange(width)
        rows = roll(self.lower, 1) if width <= 1 else self.lower[(k - 1 - d) % n, d]
        return _substitute(self.upper, over(_substitute(rows, b), self.pivots[:, None]), True)

    def _solve_transposed(self, b: Number) -> Number:
        return Triangular(self.pivots, self.upper, self.lower)._solve(b)


def _substitute(rows: Number, b: Number, backward: bool = False) -> Number:
    """x_k = b_k + the sum of rows[k, d] times the unknown that was found d + 1 steps before."""

    def step(found: Number, row: Any) -> tuple[Number, Number]:
        x = row[1] + (row[0][:, None] * found).sum(0)
        return concatenate([x[None], found[:-1]]), x

    if rows.shape[1] == 0:
        return b
    return lax.scan(step, full_like(rows[0][:, None] * b[:1], 0), (rows, b), reverse=backward)[1]


def by_platform(sequential: Callable[[], Any], shallow: Callable[[], Any]) -> Any:
    """A CPU does best with the least work, an accelerator with the fewest stages."""
    return lax.platform_dependent(cpu=sequential, default=shallow)


@pytree
class BandFactors(Factors):
    """The platform is known only when the program is lowered, so this has room for the factors of
    both. The ones that are not used are zeros, which the compiler drops."""

    sequential: Factors
    shallow: Factors

    @classmethod
    def of(cls, eliminate: Callable[..., Triangular], band: Any, rule: PivotRule) -> Self:
        def blank(method: Callable[..., Factors]) -> Factors:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(method, band, rule))

        return by_platform(
            lambda: cls((found := eliminate(band, rule)).pivots, found, blank(cyclic_reduction)),
            lambda: cls((found := cyclic_reduction(band, rule)).pivots, blank(eliminate), found),
        )

    def _solve(self, b: Number) -> Number:
        return by_platform(lambda: self.sequential.solve(b), lambda: self.shallow.solve(b))

    def _solve_transposed(self, b: Number) -> Number:
        cpu, other = self.sequential, self.shallow
        return by_platform(lambda: cpu.solve_transposed(b), lambda: other.solve_transposed(b))
