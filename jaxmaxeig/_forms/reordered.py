"""A form whose structure shows only in another order of the states."""

from typing import Any, ClassVar

import numpy as np

from .._core.arrays import take
from .._core.tree import Indices
from .._problem import Problem
from .matrix import Matrix


class Reordered(Matrix):
    """`core` with its states renumbered: state k of the core is the caller's state `order[k]`."""

    _ranks: ClassVar[dict[str, int]] = {"core": 0}
    _static = ("_indices",)

    def __init__(self, core: Matrix, order: np.ndarray) -> None:
        self.core, self._indices = core, Indices(order)

    @property
    def n(self) -> int:
        return self.core.n

    @property
    def order(self) -> np.ndarray:
        return self._indices.arrays[0]

    def _inward(self, x: Any) -> Any:
        return take(x, self.order)

    def _outward(self, x: Any) -> Any:
        return take(x, np.argsort(self.order))

    def _problem(self, dtype: Any) -> Problem:
        return self.core._problem(dtype)
