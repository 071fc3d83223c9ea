"""A map f in the place of a matrix. It preserves order, and f(cv) = c f(v) for c > 0.

Its Jacobian is dense if small, and else an operator.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._forms.dense import SMALL, DenseRates
from ..._forms.function import TracedFunction
from ..._forms.operator import OperatorRates
from ..._jax import pytree, static
from ..._jax.chunks import Shareable
from ..._numerics.arrays import index
from ..._problem import Problem
from ..._problem.rates import Rates


class Map(Rates):
    """`matvec` is f. It `factorises` if its Jacobian does."""

    def jacobian(self, v: Array) -> Problem:
        """J at v. It is nonnegative, and Jv = f(v)."""
        raise NotImplementedError


@pytree
class MapProblem(Problem):
    """Its diagonal is zero."""

    rates: Map

    def f(self, v: Array) -> Array:
        return self.rates.matvec(v)

    def has_jacobian(self, v: Array) -> Array:
        """Whether JAX finds it. A root of zero or a `stop_gradient` in f can prevent that."""
        image, slope = jax.jvp(self.f, (v,), (v,))
        return self.all(abs(slope - image) <= self.rounding.eight_digits * image)


# The columns of a Jacobian that are found at once. Each needs all the memory that f does.
COLUMNS = 64


class TracedMap(TracedFunction):
    def _problem(self, dtype: Any) -> Problem:
        ones = jnp.ones(self.n, self.dtype)
        return MapProblem(MapRates(Shareable.of(self.params), ones, self.product), 0 * ones)


@pytree
class MapRates(Map):
    explicit: ClassVar[bool] = False

    params: Shareable
    ones: Array
    f: Callable[[Array, Any], Array] = static()

    @property
    def terms(self) -> int:
        return self.ones.shape[0]

    @property
    def factorises(self) -> bool:
        return self.terms <= SMALL

    def matvec(self, v: Array) -> Array:
        return self.params.apply(self.f, v)

    def negativity(self) -> Array:
        """A map has no entries. It is probed when it is solved."""
        return jnp.zeros_like(self.ones)

    def jacobian(self, v: Array) -> Problem:
        zeros = jnp.zeros_like(v)
        if not self.factorises:
            at = Shareable((v, self.params.tree), (1, *self.params.ranks))
            return Problem(OperatorRates(at, self.ones, self.ones, zeros, _Slope(self.f)), zeros)
        _, slope = jax.linearize(self.matvec, v)

        def column(j: Array) -> Array:
            return slope(jnp.where(index(len(v), v) == j, self.ones, zeros))

        J = lax.map(column, jnp.arange(len(v)), batch_size=COLUMNS).swapaxes(0, 1)
        return Problem(DenseRates(J), jnp.moveaxis(jnp.diagonal(J), -1, 0))

    def working_numbers(self, entries: int, n: int) -> float:
        return (COLUMNS + 12) * (entries + n * n) if self.factorises else 12 * entries + 64 * n

    def members_in_cache(self, entries: int) -> int:
        J = DenseRates(jax.ShapeDtypeStruct((self.terms,) * 2, self.ones.dtype))
        return J.members_in_cache(entries + self.terms**2)


@dataclass(frozen=True)
class _Slope:
    """The product with f's Jacobian, which can be transposed."""

    f: Callable[[Array, Any], Array]

    def __call__(self, t: Array, at: tuple[Array, Any]) -> Array:
        v, params = at
        return jax.linearize(lambda v: self.f(v, params), v)[1](t)
