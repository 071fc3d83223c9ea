"""The factors of a band: triangular on a CPU, and by cyclic reduction on an accelerator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..._jax import control, pytree
from ..._jax.devices import known_platform
from ..._numerics import Number
from ..._numerics.arrays import concatenate, full_like, pad
from ..._numerics.products import safe_divide
from ..._problem import Factors, PivotRule
from .cyclic_reduction import cyclic_reduction


@pytree
class Triangular(Factors):
    """(I - L) diag(pivots) (I - U), with the columns of L and the rows of U off the diagonal."""

    lower: Number
    upper: Number

    def _solve(self, b: Number) -> Number:
        def forward(passed: Number, given: Any) -> tuple[Number, Number]:
            # passed[d] is what the states so far have passed to the one d steps ahead.
            column, x, pivot = given
            x = x + passed[0]
            return pad(passed[1:], 0, 1) + column[:, None] * x[None], safe_divide(x, pivot)

        def backward(found: Number, given: Any) -> tuple[Number, Number]:
            row, x = given
            x = x + (row[:, None] * found).sum(0)
            return concatenate([x[None], found[:-1]]), x

        def zeros(rows: Number) -> Number:
            return full_like(rows[0][:, None] * b[:1], 0)

        if self.lower.shape[1]:
            y = control.scan(forward, zeros(self.lower), (self.lower, b, self.pivots))[1]
        else:
            y = safe_divide(b, self.pivots[:, None])
        if not self.upper.shape[1]:
            return y
        return control.scan(backward, zeros(self.upper), (self.upper, y), reverse=True)[1]

    def _solve_transposed(self, b: Number) -> Number:
        return Triangular(self.pivots, self.upper, self.lower)._solve(b)


def by_platform(sequential: Callable[[], Any], shallow: Callable[[], Any]) -> Any:
    """A wrong guess would cost an accelerator n stages, so in doubt both are traced."""
    if platform := known_platform():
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
        if known_platform():
            return by_platform(lambda: eliminate(band, rule), lambda: cyclic_reduction(band, rule))

        def blank(method: Callable[..., Factors]) -> Factors:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(method, band, rule))

        def sequential() -> Factors:
            found = eliminate(band, rule)
            return cls(found.pivots, found, blank(cyclic_reduction))

        def shallow() -> Factors:
            found = cyclic_reduction(band, rule)
            return cls(found.pivots, blank(eliminate), found)

        return by_platform(sequential, shallow)

    def _solve(self, b: Number) -> Number:
        return by_platform(lambda: self.sequential.solve(b), lambda: self.shallow.solve(b))

    def _solve_transposed(self, b: Number) -> Number:
        cpu, other = self.sequential, self.shallow
        return by_platform(lambda: cpu.solve_transposed(b), lambda: other.solve_transposed(b))
