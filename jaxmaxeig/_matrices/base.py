"""What all matrix types share."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._batching import batch_shape, over_leading_axes
from .._forms.dense import Dense
from .._problem import Problem
from .arrays import as_square, check_allocation


class Matrix:
    """A square matrix as a pytree. Its arrays may have leading batch axes, which broadcast."""

    # The fields that hold arrays, each with its ndim in one member, and those that are static.
    _ranks: ClassVar[dict[str, int]]
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        def flatten(matrix: Matrix) -> Any:
            leaves = [
                (jax.tree_util.GetAttrKey(name), getattr(matrix, name)) for name in cls._ranks
            ]
            return leaves, tuple(getattr(matrix, name) for name in cls._static)

        def unflatten(static: Any, leaves: Any) -> Matrix:
            # JAX puts anything in the leaves, so this must not go through the checks.
            matrix = object.__new__(cls)
            vars(matrix).update(zip((*cls._ranks, *cls._static), (*leaves, *static), strict=True))
            return matrix

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    @property
    def n(self) -> int:
        """The number of states."""
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `to_dense()`."""
        return (*batch_shape(self, self._member_ranks()), self.n, self.n)

    @property
    def dtype(self) -> Any:
        """The dtype that it is solved in."""
        floats = [
            x for x in jax.tree.leaves(self) if jnp.issubdtype(jnp.result_type(x), jnp.inexact)
        ]
        return jnp.result_type(*floats or [float])

    def to_dense(self) -> Array:
        """The matrix as an array. It raises if that would exceed the allocation limit."""
        check_allocation("the dense matrix", self.shape, self.dtype)
        return _to_dense(self)

    def __repr__(self) -> str:
        fields = (f"{name}={getattr(self, name)!r}" for name in (*self._ranks, *self._static))
        return f"{type(self).__name__}({', '.join(fields)})"

    def _replace(self, **fields: Any) -> Self:
        matrix = object.__new__(type(self))
        vars(matrix).update(vars(self) | fields)
        return matrix

    def _member_ranks(self) -> Self:
        def rank(field: Any, ndim: int) -> Any:
            return (
                field._member_ranks()
                if isinstance(field, Matrix)
                else None
                if field is None
                else ndim
            )

        return self._replace(
            **{name: rank(getattr(self, name), ndim) for name, ndim in self._ranks.items()}
        )

    # The rest is for one member.

    def _order(self) -> np.ndarray | None:
        """The caller's index of each state of `_problem`, if the two differ."""
        return None

    def _problem(self, dtype: Any) -> Problem:
        raise NotImplementedError

    def _scaled(self, h: Array) -> Self:
        """diag(h)^-1 A diag(h)."""
        raise NotImplementedError

    def _dense(self) -> Array:
        problem = self._problem(self.dtype)
        dense, order = problem.rates.dense() + jnp.diag(problem.diagonal), self._order()
        return dense if order is None else dense[np.ix_(*[np.argsort(order)] * 2)]


@jax.jit
def _to_dense(matrix: Matrix) -> Array:
    return over_leading_axes(lambda member: member._dense(), matrix, matrix._member_ranks())


class Full(Matrix):
    """A plain array, so that the rest of the package sees only `Matrix`."""

    _ranks: ClassVar[dict[str, int]] = {"array": 2}

    def __init__(self, array: Any) -> None:
        self.array = as_square(array, "the matrix")

    @property
    def n(self) -> int:
        return self.array.shape[-1]

    def _problem(self, dtype: Any) -> Problem:
        array = self.array.astype(dtype)
        return Problem(Dense(array), jnp.diagonal(array))

    def _scaled(self, h: Array) -> Self:
        return self._replace(array=self.array * (h / h[:, None]))
