"""A caller's function of (v, params): the product of an `Operator`, or a nonlinear map."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._jax.control import types_can_vary
from .._jax.tracing import Traced, trace
from .._numerics.products import full_precision
from .matrix import Matrix


class TracedFunction(Matrix):
    """A function as it is now: `params` also has the arrays that it closes over."""

    _ranks: ClassVar[dict[str, int]] = {"params": 0}
    _static = ("product", "vector")

    def __init__(self, product: Callable[..., Array], params: Any, vector: Any) -> None:
        self.product, self.params, self.vector = product, params, vector

    @classmethod
    def of(cls, f: Callable[..., Array], name: str, v: jax.ShapeDtypeStruct, params: Any) -> Self:
        call = Call(f)
        product, constants = trace(call, v, params, differentiated=True)
        image = product.result
        if getattr(image, "shape", None) != v.shape:
            raise ValueError(f"{name} must return a vector of shape {v.shape}, got {image}")
        # It will be given its own products.
        if image.dtype != v.dtype and jnp.issubdtype(image.dtype, jnp.inexact):
            v = jax.ShapeDtypeStruct(v.shape, image.dtype)
            product, constants = trace(call, v, params, differentiated=True)
        if types_can_vary():
            # A jaxpr would fix which of its arguments vary by device.
            return cls(lambda v, params: call(v, params), params, v)
        return cls(_Product(product), (list(map(jnp.asarray, constants)), params), v)

    @property
    def n(self) -> int:
        return self.vector.shape[0]

    @property
    def dtype(self) -> Any:
        return self.vector.dtype

    def _member_ranks(self) -> Self:
        return self._replace(params=jax.tree.map(jnp.ndim, self.params))

    def _is_nonnegative(self) -> bool:
        return False


@dataclass(frozen=True)
class Call:
    """The caller's function, as a function of (v, params) that compares equal to its like."""

    matvec: Callable[..., Array]

    def __call__(self, v: Array, params: Any) -> Array:
        try:
            signature = list(inspect.signature(self.matvec).parameters.values())
        except ValueError:
            signature = []
        required = [p.name for p in signature if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
        swapped = required[:1] == ["params"] or required[1:2] == ["v"]
        with jax.default_matmul_precision(full_precision(v)):
            if params is None and len(required) < 2:
                return self.matvec(v)
            return self.matvec(params, v) if swapped else self.matvec(v, params)


@dataclass(frozen=True)
class _Product:
    traced: Traced

    def __call__(self, v: Array, params: Any) -> Array:
        # A Python float among the parameters may have been narrowed on its way here.
        given = jax.tree.leaves((params[0], v, params[1]))
        pairs = zip(given, self.traced.closed.in_avals, strict=True)
        return self.traced([], [x if x.dtype == a.dtype else x.astype(a.dtype) for x, a in pairs])
