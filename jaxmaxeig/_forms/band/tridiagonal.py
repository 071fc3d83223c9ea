"""Tridiagonal matrices: one sweep for the pivots, and one down and one up for each solve."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._input.checks import as_array, as_vector
from ..._input.entries import Entries, Part
from ..._jax import control, pytree, static
from ..._jax.host import grown
from ..._numerics import Number, Wide
from ..._numerics.arrays import concatenate, full_like, index, pad, roll, stack, transpose, where
from ..._numerics.bits import is_nonzero
from ..._numerics.products import safe_divide
from ..._problem import Factors, PivotRule, Problem, Rates
from ..matrix import Matrix
from .factors import BandFactors, Triangular, by_platform
from .pivoting import solve_band


class Tridiagonal(Matrix):
    """A tridiagonal matrix, as of a queue or a birth-death chain. A step costs O(n).

    Args:
        lower: The entries (i + 1, i), of shape (..., n - 1), or one number for all.
        diagonal: The entries (i, i), of shape (..., n).
        upper: The entries (i, i + 1), of shape (..., n - 1), or one number for all.

    See Also:
        `models.birth_death`, for a chain; `Banded`, for more diagonals.

    Examples:
        >>> Tridiagonal([1.0], [2.0, 3.0], [4.0]).to_dense().tolist()
        [[2.0, 4.0], [1.0, 3.0]]
    """

    _ranks: ClassVar[dict[str, int]] = {"lower": 1, "diagonal": 1, "upper": 1}

    def __init__(self, lower: Any, diagonal: Any, upper: Any) -> None:
        self.diagonal = as_array(diagonal, "diagonal")
        if self.diagonal.ndim == 0 or self.n == 0:
            raise ValueError(
                f"diagonal must be a vector that is not empty, got shape {self.diagonal.shape}"
            )
        self.lower = as_vector(lower, "lower", self.n - 1)
        self.upper = as_vector(upper, "upper", self.n - 1)

    @property
    def n(self) -> int:
        return self.diagonal.shape[-1]

    def _padded(self, extra: int) -> Self:
        return self._replace(**{name: grown(getattr(self, name), extra) for name in self._ranks})

    def _is_tridiagonal(self) -> bool:
        return True

    def _entries(self) -> Entries:
        lower, diagonal, upper = map(np.asarray, (self.lower, self.diagonal, self.upper))
        early = slice(-1)
        late = slice(1, None)
        return Entries(diagonal, [Part(lower, late, early), Part(upper, early, late)])

    def _problem(self, dtype: Any) -> Problem:
        down, up = pad(self.lower.astype(dtype), 1, 0), pad(self.upper.astype(dtype), 0, 1)
        return Problem(TridiagonalRates(down, up), self.diagonal.astype(dtype))


@pytree
class TridiagonalRates(Rates):
    """The paper's a_k (`down`, from k to k - 1) and b_k (`up`); a_0 = b_N = 0.

    `lower` is 0 if there is no a_k at all, as in a single-birth chain.
    """

    tridiagonal: ClassVar[bool] = True
    finds_classes = True
    # With a negative entry, no power of it is positive for good.
    dense_limit: ClassVar[float] = 0
    upper: ClassVar[int] = 1

    down: Number
    up: Number
    lower: int = static(default=1)

    @property
    def terms(self) -> int:
        return 2

    @property
    def rows(self) -> Number:
        """As `BandRates` has them."""
        return stack([self.down] * self.lower + [full_like(self.up, 0), self.up], 1)

    def map(self, f: Callable[..., Number], rows: Any, columns: Any, *others: Self) -> Self:
        k = index(self.up.shape[0], self.up)
        down = f(rows, roll(columns, 1), self.down, *(other.down for other in others))
        up = f(rows, roll(columns, -1), self.up, *(other.up for other in others))
        down = where(k > 0, down) if self.lower else full_like(down, 0)
        return type(self)(down, where(k < len(k) - 1, up), self.lower)

    def factor_scaled(self, h: Number, rule: PivotRule) -> Factors:
        """In floats a rate that is zero stays so, which spares `map` its masks."""
        if h is None or isinstance(h, Wide):
            return super().factor_scaled(h, rule)
        down = self.down * (concatenate([h[:1], h[:-1]]) / h)
        up = self.up * (concatenate([h[1:], h[-1:]]) / h)
        return type(self)(down, up, self.lower).factor(rule)

    def row_sums(self) -> Number:
        return self.down + self.up

    def classes(self) -> Array:
        joined = is_nonzero(self.down) & is_nonzero(roll(self.up, 1))
        firsts = where(~joined, index(len(joined), joined).astype(jnp.int32))

        def sweep() -> Array:
            return control.scan(lambda x, y: (jnp.maximum(x, y),) * 2, firsts[0], firsts)[1]

        return by_platform(sweep, lambda: jax.lax.cummax(firsts))

    def factor(self, rule: PivotRule) -> Factors:
        return BandFactors.of(_eliminate, self, rule)

    def roundings(self, n: Any) -> Any:
        """With both diagonals, this covers cyclic reduction too."""
        return 16 * (n + self.up.shape[0].bit_length()) if self.lower else 5 * n

    def symmetrization(self) -> tuple[Array, Callable[[Array], tuple[Wide, Array]]]:
        def h(states: Array) -> tuple[Wide, Array]:
            down, up = self.down[1:], self.up[:-1]
            both = (down > 0) & (up > 0)
            rise = jnp.where(both, jnp.log(down) - jnp.log(up), 0) / 2
            joined = both.sum(0) == states.sum(0) - 1
            return Wide.exp(jnp.cumsum(pad(rise, 1, 0), 0)), joined

        below = jnp.sqrt(self.down) * jnp.sqrt(roll(self.up, 1))
        return below + roll(below, -1), h

    def solve_pivoted(self, diagonal: Array, b: Array) -> Array:
        return solve_band(self.rows, self.lower, diagonal, b)


@jax.jit
def _eliminate(rates: TridiagonalRates, rule: PivotRule) -> Triangular:
    def step(below: Any, row: Any) -> tuple[Any, Number]:
        # From the state below, the weights of coming back and of being lost.
        back, lost = below
        a, b, slack, diagonal = row
        slack = slack + a * lost
        pivot = rule.pivot(slack, diagonal, b, a * back)
        return (safe_divide(b, pivot), safe_divide(slack, pivot)), pivot

    if rates.lower:
        zeros = full_like(rates.up[0], 0), full_like(rule.slack[0], 0)
        _, pivots = control.scan(step, zeros, (rates.down, rates.up, rule.slack, rule.diagonal))
    else:
        pivots = rule.pivot(transpose(rule.slack), rule.diagonal, rates.up, rates.down)
    lower = safe_divide(roll(rates.down, -1), pivots)[:, None][:, : rates.lower]
    return Triangular(pivots, lower, safe_divide(rates.up, pivots)[:, None])
