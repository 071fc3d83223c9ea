"""The factors of a band: triangular on a CPU, and by cyclic reduction on an accelerator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..._core import Number, control, pytree
from ..._core.arrays import concatenate, full_like, roll
from ..._core.host import PLATFORM
from ..._core.products import over
from ..._problem import Factors, PivotRule
from .cyclic_reduction import cyclic_reduction


@pytree
class Triangular(Factors):
    """(I - L) diag(pivots) (I - U), with the rows of L and U, outward from the diagonal."""

    lower: Number
    upper: Number

    def _solve(self, b: Number) -> Number:
        y = _substitute(self.lower, b) if self.lower.shape[1] else b
        if not self.upper.shape[1]:
            return over(y, self.pivots[:, None])
        return _substitute(self.upper, y, self.pivots)

    def _solve_transposed(self, b: Number) -> Number:
        return Triangular(self.pivots, mirrored(self.upper, 1), mirrored(self.lower, -1))._solve(b)


def mirrored(rows: Number, side: int) -> Number:
    """The rows of the transpose of an upper (side = 1) or a lower (side = -1) triangle."""
    n, width = rows.shape[:2]
    k, d = jnp.arange(n)[:, None], jnp.arange(width)
    return roll(rows, side) if width <= 1 else rows[(k - side * (d + 1)) % n, d]


def _substitute(rows: Number, b: Number, pivots: Number = None) -> Number:
    """Forward or, with the pivots, backward. rows[k, d] weighs the unknown d + 1 steps before."""

    def step(found: Number, given: Any) -> tuple[Number, Number]:
        row, x, pivot = given
        x = x if pivot is None else over(x, pivot)
        x = x + (row[:, None] * found).sum(0)
        return concatenate([x[None], found[:-1]]), x

    zeros = full_like(rows[0][:, None] * b[:1], 0)
    return control.scan(step, zeros, (rows, b, pivots), reverse=pivots is not None)[1]


def by_platform(sequential: Callable[[], Any], shallow: Callable[[], Any]) -> Any:
    """A CPU does best with the least work, an accelerator with the fewest stages."""
    if platform := PLATFORM.get():
        return sequential() if platform == "cpu" else shallow()
    return lax.platform_dependent(cpu=sequential, default=shallow)


@pytree
class BandFactors(Factors):
    """Under `jit` the platform is known only when the program is lowered, so this has room for the
    factors of both. The ones that are not used are zeros, which the compiler drops."""

    sequential: Factors
    shallow: Factors

    @classmethod
    def of(cls, eliminate: Callable[..., Triangular], band: Any, rule: PivotRule) -> Factors:
        if PLATFORM.get():
            return by_platform(lambda: eliminate(band, rule), lambda: cyclic_reduction(band, rule))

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
