"""The factors of a band: triangular on a CPU, and by cyclic reduction on an accelerator."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax

from ..._core import Number, pytree
from ..._core.arrays import concatenate, full_like, pad
from ..._core.products import over
from ..._problem import Factors, PivotRule
from .cyclic_reduction import cyclic_reduction


@pytree
class Triangular(Factors):
    """(P - L) P^-1 (P - U), with the columns of L and the rows of U beyond the diagonal."""

    lower: Number
    upper: Number

    def _solve(self, b: Number) -> Number:
        def forward(owed: Number, row: Any) -> tuple[Number, Number]:
            y = row[2] + owed[0]
            return pad(owed[1:], 0, 1) + over(row[0], row[1])[:, None] * y[None], y

        def backward(ahead: Number, row: Any) -> tuple[Number, Number]:
            x = over(row[2], row[1]) + (over(row[0], row[1])[:, None] * ahead).sum(0)
            return concatenate([x[None], ahead[:-1]]), x

        def sweep(step: Callable[..., Any], rates: Number, b: Number) -> Number:
            zeros = full_like(rates[0][:, None] * b[0][None], 0)
            return lax.scan(step, zeros, (rates, self.pivots, b), reverse=step is backward)[1]

        y = sweep(forward, self.lower, b) if self.lower.shape[1] else b
        if self.upper.shape[1]:
            return sweep(backward, self.upper, y)
        return over(y, self.pivots[:, None])

    def _solve_transposed(self, b: Number) -> Number:
        return Triangular(self.pivots, self.upper, self.lower)._solve(b)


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
