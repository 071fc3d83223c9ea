"""A caller's function of (v, params): the product of an `Operator`, or a nonlinear map."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import get_abstract_mesh

from .._jax.control import varying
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
    def of(
        cls, f: Callable[..., Array], name: str, v: Any, params: Any, others: Any = None
    ) -> Self:
        """Within `shard_map`, v varies by device wherever f or the solve's `others` arguments
        do."""
        call = Call(f)
        product, constants = trace(call, v, params, differentiated=True)
        image = product.result
        if getattr(image, "shape", None) != v.shape:
            raise ValueError(f"{name} must return a vector of shape {v.shape}, got {image}")
        # It will be given its own products.
        dtype = image.dtype if jnp.issubdtype(image.dtype, jnp.inexact) else v.dtype
        if dtype != v.dtype or get_abstract_mesh().manual_axes:
            model = varying(np.zeros(v.shape, dtype), (params, constants, others))
            params = varying(params, model)
            product, constants = trace(call, model, params, differentiated=True)
        vector = jax.ShapeDtypeStruct(v.shape, dtype)
        return cls(_Product(product), (list(map(jnp.asarray, constants)), params), vector)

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

    @property
    def types(self) -> list[Any]:
        return self.traced.closed.in_avals

    def __call__(self, v: Array, params: Any) -> Array:
        # A Python float among the parameters may have been narrowed on its way here.
        given = jax.tree.leaves((params[0], v, params[1]))
        pairs = ((varying(x, a), a) for x, a in zip(given, self.types, strict=True))
        return self.traced([], [x if x.dtype == a.dtype else x.astype(a.dtype) for x, a in pairs])
