"""The band or border that a list of entries has, if need be in another order of the states."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._input.checks import as_numbers, check_allocation
from .._jax import is_concrete
from .._jax.tree import Indices
from .._numerics.sums import placed
from .band.banded import Banded
from .band.bordered import Bordered
from .band.tridiagonal import Tridiagonal
from .matrix import Matrix
from .reordered import Reordered
from .sparse.sparse import Sparse

# A band is worth its fill-in up to this half-width, and up to this many numbers for each nonzero.
WIDEST = 64
FILL = 16


class _Band(NamedTuple):
    """If it is `bordered`, the first state's row and column are set apart."""

    lower: int
    upper: int
    bordered: bool

    @property
    def width(self) -> float:
        return self.lower + self.upper + 0.5 * self.bordered


def from_entries(values: Any, indices: Any, shape: tuple[int, ...]) -> Matrix:
    if len(shape) > 2:
        return _with_shared_pattern(as_numbers(values, "the matrix"), indices, shape)
    rows, columns = indices
    n = shape[-1]
    if not is_concrete((values, rows, columns)):
        return Sparse(values, rows, columns, n)
    from scipy.sparse import coo_array

    values = np.asarray(values)
    # Booleans add up as SciPy adds them, and small integers without wrapping around.
    values = values.astype(float) if values.dtype.kind in "iu" else values
    merged = coo_array((values, (rows, columns)), shape=(n, n)).tocsr()
    if merged.nnz < len(values) and values.dtype.kind == "f":
        _, places = np.unique(np.asarray(rows, np.int64) * n + columns, return_inverse=True)
        merged.data = placed(values, places, merged.nnz)
    merged.eliminate_zeros()
    entries = merged.tocoo()
    values, rows, columns = entries.data, entries.row, entries.col
    order, band = _narrowest(Indices(rows, columns, np.array([n])))
    if band is None:
        return Sparse(values, rows, columns, n)
    if order is None:
        return _filled(band, values, rows, columns, n)
    place = np.argsort(order)
    return Reordered(_filled(band, values, place[rows], place[columns], n), order)


# A loop over SciPy matrices brings the same pattern again and again.
@functools.lru_cache(maxsize=1)
def _narrowest(pattern: Indices) -> tuple[np.ndarray | None, _Band | None]:
    """The order of states that gives the narrowest band, if that is not the given one."""
    rows, columns, (n,) = pattern.arrays
    best = None
    band = _band_of(rows, columns, n)
    if band is not None and band.lower == band.upper == 1:
        return best, band
    for order in _orders(rows, columns, n):
        place = np.argsort(order)
        other = _band_of(place[rows], place[columns], n)
        if other is not None and (band is None or other.width < band.width):
            best, band = order, other
    return best, band


def _with_shared_pattern(values: Any, indices: Any, shape: tuple[int, ...]) -> Sparse:
    """A batch, on the union of its members' patterns."""
    if not is_concrete(indices):
        raise TypeError(
            "a batched sparse matrix needs a concrete pattern; call as_matrix on it outside jit, "
            "or vmap over its members"
        )
    *members, rows, columns = indices
    n = shape[-1]
    pattern, slots = np.unique(rows.astype(np.int64) * n + columns, return_inverse=True)
    shape = *shape[:-2], len(pattern)
    check_allocation("the union of the batch's patterns", shape, values.dtype)
    values = placed(values, np.ravel_multi_index((*members, slots), shape), math.prod(shape))
    return Sparse(values.reshape(shape), pattern // n, pattern % n, n)


def _orders(rows: np.ndarray, columns: np.ndarray, n: int) -> list[np.ndarray]:
    """Reverse Cuthill-McKee, with and without the busiest state set apart as a border."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    def graph(keep: Any) -> Any:
        edges = rows[keep], columns[keep]
        return coo_array((np.ones(len(edges[0]), bool), edges), (n, n)).tocsr()

    hub = np.argmax(np.bincount(rows, minlength=n) + np.bincount(columns, minlength=n))
    apart = (rows != hub) & (columns != hub)
    # A graph that fans out fast has no narrow band, and a few levels of a search show that.
    if n > 10_000 and _fans_out(graph(apart), int(rows[apart][0]) if apart.any() else 0):
        return []
    whole = reverse_cuthill_mckee(graph(rows != columns))
    rest = reverse_cuthill_mckee(graph(apart & (rows != columns)))
    return [whole, np.concatenate([[hub], rest[rest != hub]])]


def _fans_out(graph: Any, start: int) -> bool:
    """Within k steps, a band of half-width w reaches at most 2 k w + 1 states."""
    reached = np.array([start])
    for k in range(1, 9):
        reached = np.union1d(reached, graph[reached].indices)
        if len(reached) > 2 * k * WIDEST + 1:
            return True
    return False


def structured(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, n: int) -> Matrix | None:
    """The tridiagonal, banded or bordered form of these entries in this order, if there is one."""
    band = _band_of(rows, columns, n)
    return None if band is None else _filled(band, values, rows, columns, n)


def _band_of(rows: np.ndarray, columns: np.ndarray, n: int) -> _Band | None:
    offsets = rows.astype(np.int64) - columns
    inner = (rows > 0) & (columns > 0)

    def widths(offsets: np.ndarray) -> tuple[int, int]:
        return int(offsets.max(initial=0)), -int(offsets.min(initial=0))

    bordered = sum(widths(offsets[inner])) + 2 < sum(widths(offsets))
    lower, upper = widths(offsets[inner] if bordered else offsets)
    diagonals = lower + upper + 1
    narrow = max(lower, upper) <= WIDEST and diagonals <= min(n / 2, FILL * (len(rows) / n + 1))
    if max(lower, upper) <= 1:
        return _Band(1, 1, bordered)
    return _Band(lower, upper, bordered) if narrow else None


def _filled(band: _Band, values: Any, rows: np.ndarray, columns: np.ndarray, n: int) -> Matrix:
    lower, upper, bordered = band
    offsets = rows.astype(np.int64) - columns
    inner = (rows > 0) & (columns > 0)
    core = inner if bordered else slice(None)
    bands = np.zeros((lower + upper + 1, n), values.dtype)
    bands[upper + offsets[core], columns[core]] = values[core]
    form: Tridiagonal | Banded = Banded(bands, lower, upper)
    if lower == upper == 1:
        form = Tridiagonal(bands[2, :-1], bands[1], bands[0, 1:])
    if not bordered:
        return form
    row, column = np.zeros((2, n), values.dtype)
    row[columns[rows == 0]] = values[rows == 0]
    column[rows[(rows > 0) & ~inner]] = values[(rows > 0) & ~inner]
    return Bordered(form, row, column)
