"""What the public classes of all forms share."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._input.checks import check_allocation
from .._input.entries import Entries
from .._input.labels import UNLABELLED, Labels
from .._jax import is_concrete
from .._jax.batching import batch_shape, over_leading_axes
from .._jax.control import varying
from .._jax.host import part_of
from .._jax.programs import jit
from .._problem import Problem

# The most numbers that are looked at on the host.
STATIC_CHECK = 2**15


class Matrix:
    """A square matrix as a pytree. Its arrays may have leading batch axes, which broadcast."""

    # The fields that hold arrays, each with its ndim in one member, and those that are static.
    _ranks: ClassVar[dict[str, int]]
    _static: ClassVar[tuple[str, ...]] = ()
    _labels: Labels = UNLABELLED

    def __init_subclass__(cls) -> None:
        statics = (*cls._static, "_labels")

        def flatten(matrix: Any) -> Any:
            static = tuple([getattr(matrix, name) for name in statics])
            return [getattr(matrix, name) for name in cls._ranks], static

        def with_keys(matrix: Any) -> Any:
            leaves, static = flatten(matrix)
            return list(zip(map(jax.tree_util.GetAttrKey, cls._ranks), leaves, strict=True)), static

        def unflatten(static: Any, leaves: Any) -> Any:
            # JAX puts anything in the leaves, so this must not go through the checks.
            matrix = object.__new__(cls)
            vars(matrix).update(zip((*cls._ranks, *statics), (*leaves, *static), strict=True))
            return matrix

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)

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
        leaves = jax.tree.leaves(self)
        floats = [x for x in leaves if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]
        return jnp.result_type(*floats or [float])

    def to_dense(self) -> Array:
        """The matrix as an array. It raises if that would exceed the allocation limit."""
        check_allocation("the dense matrix", self.shape, self.dtype)
        return _to_dense(self)

    def __repr__(self) -> str:
        names = (*(name for name in self._ranks if not name.startswith("_")), *self._static)
        fields = (f"{name}={getattr(self, name)!r}" for name in names)
        return f"{type(self).__name__}({', '.join(fields)})"

    def _replace(self, **fields: Any) -> Self:
        matrix = object.__new__(type(self))
        vars(matrix).update(vars(self) | fields)
        return matrix

    def _labelled(self, labels: Labels) -> Self:
        return self if labels is self._labels else self._replace(_labels=labels)

    def _member_ranks(self) -> Self:
        def rank(field: Any, ndim: int) -> Any:
            if isinstance(field, Matrix):
                return field._member_ranks()
            return None if field is None else ndim

        return self._replace(**{k: rank(getattr(self, k), ndim) for k, ndim in self._ranks.items()})

    def _as_leaves(self) -> "Matrix":
        """With no labels, and its pattern in the leaves, so that no program depends on those."""
        return self._labelled(UNLABELLED)

    def _padded(self, extra: int) -> "Matrix | None":
        """The same with so many more states, which have no entries; None if it cannot."""
        return None

    @property
    def _work(self) -> int:
        """The least that one member costs, as a count of numbers. Its arrays may hold more."""
        return self.n**2 if self._is_dense() else self.n

    def _is_nonnegative(self) -> bool:
        """Whether a static check at its numbers shows that every entry is finite and
        nonnegative."""
        numbers = [x for x in jax.tree.leaves(self) if x.size and x.dtype.kind != "i"]
        if not is_concrete(numbers) or sum(x.size for x in numbers) > STATIC_CHECK:
            return False
        # Far from overflow, as a form may add its numbers up.
        arrays = map(np.asarray, numbers)
        return all(x.dtype.kind == "f" and 0 <= x.min() <= x.max() < 1e30 for x in arrays)

    def _is_irreducible(self) -> bool:
        """Whether a static check shows that all states reach each other, in every member."""
        small = is_concrete(self) and sum(x.size for x in jax.tree.leaves(self)) <= STATIC_CHECK
        entries = self._on_host() if small else None
        return entries is not None and entries.is_irreducible()

    def _is_dense(self) -> bool:
        """Whether it holds only plain arrays. Its `_problem` then takes a batch along last axes."""
        return False

    def _is_tridiagonal(self) -> bool:
        """Whether its `Rates` will be."""
        return False

    def _has_one_closed_class(self) -> bool:
        """Whether that is known without a search."""
        return False

    def _recurrent(self) -> tuple["Matrix", np.ndarray | None]:
        """Itself for the mask of its only closed class, and that mask, if the form gains by it."""
        return self, None

    def _members(self, members: np.ndarray) -> Self:
        """These members of the flattened batch, on the host."""
        places = np.unravel_index(members, self.shape[:-2])

        def picked(x: Any, rank: int) -> Any:
            # An axis of length 1 is shared, as is one that is missing.
            axes = x.shape[: x.ndim - rank]
            pairs = zip(places[len(places) - len(axes) :], axes, strict=True)
            return part_of(x, tuple(k % length for k, length in pairs)) if axes else x

        return jax.tree.map(picked, self, self._member_ranks())

    def _on_host(self) -> Entries | None:
        """Its entries in NumPy, if they are concrete and real, and the form can list them."""
        leaves = jax.tree.leaves(self)
        real = not any(getattr(x.dtype, "kind", "") == "c" for x in leaves)
        return self._entries() if real and is_concrete(leaves) else None

    def _entries(self) -> Entries | None:
        return None

    # The rest is for one member.

    def _inward(self, x: Any) -> Any:
        """Vectors in the caller's order of states, in that of `_problem`."""
        return x

    def _outward(self, x: Any) -> Any:
        return x

    def _problem(self, dtype: Any) -> Problem:
        raise NotImplementedError

    def _scaled(self, h: Array) -> Self:
        """diag(h)^-1 A diag(h). A number's factor is its coefficient in the sum of all entries."""

        def total(matrix: Self) -> Array:
            problem = matrix._problem(h.dtype)
            return (problem.rates.scaled(self._inward(h)).row_sums() + problem.diagonal).sum()

        ones = jax.tree.map(lambda x: jnp.ones(x.shape, h.dtype), self)
        factors = jax.grad(total, holomorphic=jnp.iscomplexobj(h))(varying(ones, h))
        return jax.tree.map(jnp.multiply, self, factors)

    def _dense(self) -> Array:
        problem = self._problem(self.dtype)
        dense = problem.rates.dense() + jnp.diag(problem.diagonal)
        return self._outward(self._outward(dense).T).T


@jit
def _to_dense(matrix: Matrix) -> Array:
    return over_leading_axes(lambda member: member._dense(), matrix, matrix._member_ranks())
