"""The least work that a row needs, and its time at the rates that this machine reaches."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from common import compiled, race
from scipy.sparse.linalg import splu


class Work(NamedTuple):
    """So many `passes` over so many bytes, and so many floating-point operations."""

    size: float
    passes: float
    operations: float

    def seconds(self) -> float:
        """Traffic and arithmetic may overlap, so the longer of the two counts."""
        return max(self.passes * _reading(self.size), self.operations / _operations_a_second())


def by_products(size: float, entries: int, ratio: float) -> Work:
    """Eleven digits, if the other eigenvalues fill a disc of this radius relative to the root."""
    count = np.ceil(np.log(1e-11) / np.log(ratio))
    return Work(size, count, 2 * entries * count)


def by_elimination(entries: float, operations: float) -> Work:
    """One factorisation with so many entries, and two solves: to find a vector and to check it."""
    return Work(8 * entries, 4, operations + 4 * entries)


def dense_elimination(n: int, members: int = 1) -> Work:
    work = by_elimination(members * n**2, members * 2 * n**3 / 3)
    # A small member stays in the cache from its first pass to its last.
    return work._replace(passes=1) if members > 1 else work


def band_elimination(n: int, width: int, members: int = 1) -> Work:
    work = by_elimination(members * n * (2 * width + 1), members * n * width * (2 * width + 1))
    return work._replace(passes=1) if members > 1 else work


def sparse_elimination(matrix: Any) -> Work:
    """For a symmetric pattern, in the order of minimum degree."""
    lower = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).L
    counts = np.diff(lower.indptr).astype(float)
    return by_elimination(2 * counts.sum(), 2 * counts @ counts)


def _reading(size: float) -> float:
    """The seconds for one pass, on an array of that size, which may fit in a cache."""
    a, v = np.ones((max(int(size) // 8000, 1), 1000)), np.ones(1000)
    return _quickest(a, v) * size / a.nbytes


def _operations_a_second(n: int = 1000) -> float:
    return 2 * n**3 / _quickest(np.ones((n, n)), np.ones((n, n)))


def _quickest(a: np.ndarray, b: np.ndarray) -> float:
    runners = compiled(jnp.matmul, a, b)[1], lambda: a @ b
    return min(race(runner)[0][0] for runner in runners)
