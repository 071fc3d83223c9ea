"""Matrices that are known only by their product."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._forms.dense import Dense
from .._forms.products import Product
from .._problem import Problem
from .arrays import as_count
from .base import Matrix
from .sparse import SMALL


class Operator(Matrix):
    """The real n x n matrix A with `matvec(v, params)` = Av, or `matvec(v)` if `params` is None.

    You promise that `matvec` is linear in v, traceable, and accurate to rounding, and that the
    off-diagonal entries of A are nonnegative. The bracket holds on that promise. `params` is any
    pytree of arrays; put there whatever you differentiate or `vmap` over. A function written as
    `matvec(params, v)`, under those names, is called that way.

    >>> Operator(lambda v, rate: rate * jnp.roll(v, 1), 2, 3.0).to_dense().tolist()
    [[0.0, 3.0], [3.0, 0.0]]
    """

    _ranks: ClassVar[dict[str, int]] = {"params": 0}
    _static = ("matvec", "_n")

    def __init__(self, matvec: Callable[..., Array], n: int, params: Any = None) -> None:
        if not callable(matvec):
            raise TypeError(f"matvec must be a function, got {type(matvec).__name__}")
        self.matvec, self._n = matvec, as_count(n, "n", 1)
        self.params = jax.tree.map(jnp.asarray, params)

    @property
    def n(self) -> int:
        return self._n

    def _member_ranks(self) -> Self:
        return self._replace(params=jax.tree.map(jnp.ndim, self.params))

    def _dense(self) -> Array:
        return jax.vmap(_Call(self.matvec), (1, None), 1)(
            jnp.eye(self.n, dtype=self.dtype), self.params
        )

    def _problem(self, dtype: Any) -> Problem:
        ones, call = jnp.ones(self.n, dtype), _Call(self.matvec)
        image = jax.eval_shape(call, ones, self.params)
        if getattr(image, "shape", None) != (self.n,):
            raise ValueError(f"matvec must return a vector of shape ({self.n},), got {image}")
        if self.n <= SMALL:
            array = self._dense()
            return Problem(Dense(array), jnp.diagonal(array))
        if jnp.iscomplexobj(image):
            raise TypeError(
                f"a complex Operator can have at most {SMALL} states; use a dense array"
            )
        ones = ones.astype(image.dtype)
        rates = Product(self.params, ones, ones, ones[0] * 0, call, self.n)
        # A row's sum over half the states is negative only if its diagonal is. Setting that
        # apart lets the bracket allow for the cancellation.
        shift = lax.stop_gradient(-2 * jnp.minimum(lax.stop_gradient(rates).probes()[1].min(), 0))
        return Problem(dataclasses.replace(rates, shift=shift), -shift * ones)

    def _scaled(self, h: Array) -> Self:
        return self._replace(matvec=_Scaled(_Call(self.matvec)), params=(self.params, h))


@dataclasses.dataclass(frozen=True)
class _Call:
    """The caller's function, as a function of (v, params) that compares equal to its like."""

    matvec: Callable[..., Array]

    def __call__(self, v: Array, params: Any) -> Array:
        try:
            signature = list(inspect.signature(self.matvec).parameters.values())
        except ValueError:
            signature = []
        required = [p.name for p in signature if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
        if params is None and len(required) < 2:
            return self.matvec(v)
        swapped = required[:1] == ["params"] or required[1:2] == ["v"]
        return self.matvec(params, v) if swapped else self.matvec(v, params)


@dataclasses.dataclass(frozen=True)
class _Scaled:
    call: _Call

    def __call__(self, v: Array, params: Any) -> Array:
        inner, h = params
        return self.call(h * v, inner) / h
