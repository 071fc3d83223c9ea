"""A form whose structure shows only in another order of the states."""

from typing import Any, ClassVar

import numpy as np

from .._input.entries import Entries, Part
from .._jax.tree import Indices
from .._numerics.arrays import take
from .._problem import Problem
from .matrix import Matrix


class Permuted(Matrix):
    """`core` with its states renumbered: state k of the core is the caller's state `order[k]`."""

    _ranks: ClassVar[dict[str, int]] = {"core": 0, "order": 1, "place": 1}

    def __init__(self, core: Matrix, order: np.ndarray, place: np.ndarray) -> None:
        self.core, self.order, self.place = core, order, place

    @property
    def n(self) -> int:
        return self.core.n

    def _padded(self, extra: int) -> Matrix | None:
        if (core := self.core._padded(extra)) is None:
            return None
        more = np.arange(self.n, self.n + extra)
        return Permuted(core, np.append(self.order, more), np.append(self.place, more))

    def _is_tridiagonal(self) -> bool:
        return self.core._is_tridiagonal()

    def _entries(self) -> Entries | None:
        if (core := self.core._entries()) is None:
            return None
        parts = [Part(values, self.order[i], self.order[j]) for values, i, j in core.parts]
        return Entries(core.diagonal[..., self.place], parts)

    def _inward(self, x: Any) -> Any:
        return take(x, self.order)

    def _outward(self, x: Any) -> Any:
        return take(x, self.place)

    def _problem(self, dtype: Any) -> Problem:
        return self.core._problem(dtype)


class Reordered(Permuted):
    """The same for the caller, whose `vmap` and `grad` are to see the values alone."""

    _ranks: ClassVar[dict[str, int]] = {"core": 0}
    _static = ("_indices",)
    order: Any = property(lambda self: self._indices.arrays[0])
    place: Any = property(lambda self: self._indices.arrays[1])

    def __init__(self, core: Matrix, order: np.ndarray) -> None:
        self.core = core
        self._indices = Indices(order, np.argsort(order))

    def _as_leaves(self) -> Matrix:
        return Permuted(self.core, self.order, self.place)
