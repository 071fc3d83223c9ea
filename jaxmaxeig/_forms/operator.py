"""Matrices that are known only by their product."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._input.checks import as_count
from .._input.entries import Entries
from .._jax import pytree, static
from .._jax.chunks import Shareable
from .._numerics import Wide
from .._numerics.arrays import where
from .._numerics.products import typical
from .._problem import Problem, Rates
from .dense import SMALL, Dense
from .function import Call, TracedFunction
from .matrix import Matrix


class Operator(Matrix):
    """A real matrix A that is known only by its product with a vector.

    You promise that `matvec` is linear in v, written in JAX, and accurate to rounding, and that A
    has no negative entry off its diagonal. The bracket holds on that promise.

    Args:
        matvec: `matvec(v, params)` gives Av for a v of shape (n,), or `matvec(v)` if `params` is
            None. A function written as `matvec(params, v)`, under those names, is called that way.
            Each solve sees the present values of the variables that it closes over.
        n: The number of states, as a Python integer.
        params: Any pytree of arrays. Put here whatever you differentiate or `vmap` over.

    See Also:
        `Sparse`, which is safer if you can list the entries; `nonlinear_eig`, for a map that is not
        linear.

    Examples:
        >>> Operator(lambda v, rate: rate * jnp.roll(v, 1), 2, 3.0).to_dense().tolist()
        [[0.0, 3.0], [3.0, 0.0]]
    """

    _ranks: ClassVar[dict[str, int]] = {"params": 0}
    _static = ("matvec", "_n")

    def __init__(self, matvec: Callable[..., Array], n: int, params: Any = None) -> None:
        if not callable(matvec):
            raise TypeError(f"matvec must be a function, got {type(matvec).__name__}")
        self.matvec = matvec
        self._n = as_count(n, "n", 1)
        self.params = jax.tree.map(jnp.asarray, params)

    @property
    def n(self) -> int:
        return self._n

    def _member_ranks(self) -> Self:
        return self._replace(params=jax.tree.map(jnp.ndim, self.params))

    def to_dense(self) -> Array:
        return self._traced().to_dense()

    def _traced(self, others: Any = None) -> "TracedOperator":
        v = jax.ShapeDtypeStruct((self.n,), self.dtype)
        return TracedOperator.of(self.matvec, "matvec", v, self.params, others)

    def _as_leaves(self, others: Any = None) -> Matrix:
        return Dense(self.to_dense()) if self.n <= SMALL else self._traced(others)

    def _entries(self) -> Entries | None:
        return self._as_leaves()._on_host() if self.n <= SMALL else None

    def _problem(self, dtype: Any) -> Problem:
        return self._traced()._problem(dtype)

    def _scaled(self, h: Array) -> Self:
        return self._replace(matvec=_Scaled(Call(self.matvec)), params=(self.params, h))


class TracedOperator(TracedFunction):
    def _dense(self) -> Array:
        eye = jnp.eye(self.n, dtype=self.dtype)
        return jax.vmap(self.product, (1, None), 1)(eye, self.params)

    def _problem(self, dtype: Any) -> Problem:
        if jnp.issubdtype(self.dtype, jnp.complexfloating):
            raise TypeError(
                f"a complex Operator can have at most {SMALL} states; use a dense array"
            )
        ones = jnp.ones(self.n, self.dtype)
        rates = OperatorRates(Shareable.of(self.params), ones, ones, 0 * ones, self.product)
        shift = _shift(lax.stop_gradient(rates))
        return Problem(replace(rates, shift=shift), -shift)


def _shift(rates: "OperatorRates") -> Array:
    """About minus a negative diagonal. Setting it apart lets the bracket allow for cancellation.

    A row's sum over half the states is negative only if its diagonal is. As the probes can miss
    that, all rows get the largest such sum, but for a few far larger ones, which keep their own.
    """
    _, sums = rates.probes()
    deficit = -2 * jnp.minimum(sums.min(0), 0)
    size = abs(sums).max(0)
    return jnp.maximum(deficit, where(deficit <= 64 * typical(size), deficit).max())


@pytree
class OperatorRates(Rates):
    """R v = after * (f(before * v, params) + shift * before * v), which may have a diagonal."""

    factorises = False
    explicit: ClassVar[bool] = False
    dense_limit: ClassVar[float] = SMALL

    params: Shareable
    before: Array
    after: Array
    shift: Array
    f: Callable[[Array, Any], Array] = static()

    @property
    def terms(self) -> int:
        return len(self.before)

    def matvec(self, v: Array) -> Array:
        v = self.before * v
        return self.after * (self.params.apply(self.f, v) + self.shift * v)

    def row_sums(self) -> Array:
        return self.matvec(jnp.ones_like(self.before))

    def within(self, mask: Array) -> Self:
        return replace(self, before=where(mask, self.before), after=where(mask, self.after))

    def scaled(self, h: Wide) -> Self:
        floats = h.in_unit(h.e.max(0))
        return replace(self, before=self.before * floats, after=self.after / floats)

    def probes(self) -> tuple[Array, Array]:
        """For a few fixed random halves of the states: the half, and each row's sum over it."""
        halves = jax.random.bernoulli(jax.random.key(0), jnp.float32(0.5), shape=(4, self.terms))
        halves = halves.reshape(*halves.shape, *[1] * (self.shift.ndim - 1))
        halves = jnp.concatenate([halves, ~halves])
        return halves, lax.map(lambda half: self.matvec(half.astype(self.shift.dtype)), halves)

    def negativity(self) -> Array:
        halves, sums = self.probes()
        tolerance = 64 * jnp.finfo(sums.dtype).eps * abs(sums).max((0, 1))
        return (jnp.where(halves, 0, jnp.minimum(sums + tolerance, 0)) + 0 * sums).sum(0)


@dataclass(frozen=True)
class _Scaled:
    call: Call

    def __call__(self, v: Array, params: Any) -> Array:
        inner, h = params
        return self.call(h * v, inner) / h
