"""From whatever the caller holds to the best form for it."""

import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import is_concrete
from .._core.checks import as_numbers, check_allocation
from .._core.host import on_device
from .band.banded import Banded
from .band.bordered import Bordered
from .band.tridiagonal import Tridiagonal
from .dense import Dense
from .hessenberg import Hessenberg
from .matrix import Matrix
from .reordered import Reordered
from .sparse.sparse import Sparse

# A band is worth its fill-in up to this half-width, and up to this many numbers for each nonzero.
WIDEST = 64
FILL = 32


def as_matrix(x: Any) -> Any:
    """The best form for concrete input; the result is a pytree that goes through `jit`.

    It takes arrays, nested lists, pandas and xarray objects, networkx graphs, `scipy.sparse`
    matrices and JAX's BCOO and BCSR. A form keeps their labels, but a plain array cannot.

    Sparse input becomes `Tridiagonal`, `Banded` or `Bordered` if its pattern allows, if need be
    with its states reordered inside, and otherwise `Sparse`. Dense input takes such a form, or
    `Hessenberg`, only in its own order. Results always come back in the caller's order.

    >>> type(as_matrix(np.eye(9) + np.eye(9, k=1))).__name__
    'Tridiagonal'
    """
    matrix = wrapped(x)
    if isinstance(x, Matrix) or type(matrix) is not Dense:
        return matrix
    if matrix.array.ndim > 2 or not is_concrete(matrix):
        return unwrapped(matrix)
    array = np.asarray(matrix.array)
    if np.count_nonzero(array) <= (2 * WIDEST + 3) * len(array):
        rows, columns = np.nonzero(array)
        form = _structured(array[rows, columns], rows, columns, len(array))
        if form is not None:
            return form._labelled(matrix._labels)
    if len(array) < 3 or np.tril(array, -2).any():
        return unwrapped(matrix)
    return Hessenberg(array)._labelled(matrix._labels)


def wrapped(x: Any) -> Matrix:
    """x as a `Matrix`. Dense input stays dense, so that it solves alike with and without `jit`."""
    if isinstance(x, Matrix):
        return x
    if isinstance(x, np.ndarray | Array):
        return Dense(x)
    if _is_graph(x):
        if not len(x):
            raise ValueError("the graph is empty: it has no nodes")
        return wrapped(sys.modules["networkx"].to_scipy_sparse_array(x))._labelled(tuple(x))
    if _is_scipy(x):
        _check_square(x.shape)
        entries = x.tocoo()
        return from_entries(entries.data, entries.coords, x.shape)
    if _is_jax_sparse(x):
        _check_square(x.shape)
        return from_entries(*_bcoo_entries(x), x.shape)
    first = x[0] if isinstance(x, list | tuple) and x else None
    if _is_graph(first) or _is_scipy(first) or _is_jax_sparse(first):
        raise TypeError(
            "a list of graphs or sparse matrices is no batch; solve them one by one, or give one "
            "Sparse a batch of values"
        )
    return Dense(x)


def _is_graph(x: Any) -> bool:
    return isinstance(x, getattr(sys.modules.get("networkx"), "Graph", ()))


def _is_scipy(x: Any) -> bool:
    return (scipy := sys.modules.get("scipy.sparse")) is not None and scipy.issparse(x)


def _is_jax_sparse(x: Any) -> bool:
    sparse = sys.modules.get("jax.experimental.sparse")
    return sparse is not None and isinstance(x, sparse.BCOO | sparse.BCSR)


def _bcoo_entries(x: Any) -> tuple[Any, Any]:
    """The values, and their indices along each axis."""
    from jax.experimental import sparse

    entries = x.to_bcoo() if isinstance(x, sparse.BCSR) else x
    if entries.n_batch or entries.n_dense:
        entries = sparse.bcoo_update_layout(entries, n_batch=0, n_dense=0)
    # JAX pads with indices that lie outside the matrix.
    xp = np if is_concrete(entries.indices) else jnp
    indices = xp.asarray(entries.indices)
    inside = (indices < np.array([x.shape], indices.dtype)).all(1)
    values = jnp.where(inside, entries.data, jnp.zeros((), entries.dtype))
    values = values if values.dtype == bool else as_numbers(values, "the matrix")
    return values, xp.where(inside[:, None], indices, 0).T


def unwrapped(matrix: Matrix) -> Any:
    return on_device(matrix.array) if type(matrix) is Dense else matrix


def _check_square(shape: tuple[int, ...]) -> None:
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"a sparse matrix must be square, got shape {shape}")
    if shape[-1] == 0:
        raise ValueError(f"the matrix is empty: it has shape {shape}")


def from_entries(values: Any, indices: Any, shape: tuple[int, ...]) -> Matrix:
    if len(shape) > 2:
        return _with_shared_pattern(as_numbers(values, "the matrix"), indices, shape)
    (rows, columns), n = indices, shape[-1]
    if not is_concrete((values, rows, columns)):
        return Sparse(values, rows, columns, n)
    from scipy.sparse import coo_array

    values = np.asarray(values)
    # Booleans add up as SciPy adds them, and small integers without wrapping around.
    values = values.astype(float) if values.dtype.kind in "iu" else values
    merged = coo_array((values, (rows, columns)), shape=(n, n)).tocsr()
    merged.eliminate_zeros()
    entries = merged.tocoo()
    values, rows, columns = entries.data, entries.row, entries.col
    form = _structured(values, rows, columns, n)
    if form is None or isinstance(form, Banded) or isinstance(getattr(form, "core", None), Banded):
        for order in _orders(rows, columns, n):
            place = np.argsort(order)
            other = _structured(values, place[rows], place[columns], n)
            if other is not None and (form is None or _width(other) < _width(form)):
                form = Reordered(other, order)
    return Sparse(values, rows, columns, n) if form is None else form


def _with_shared_pattern(values: Any, indices: Any, shape: tuple[int, ...]) -> Sparse:
    """A batch, on the union of its members' patterns."""
    if not is_concrete(indices):
        raise TypeError(
            "a batched sparse matrix needs a concrete pattern; call as_matrix on it outside jit, "
            "or vmap over its members"
        )
    (*members, rows, columns), n = indices, shape[-1]
    pattern, slots = np.unique(rows.astype(np.int64) * n + columns, return_inverse=True)
    shape = *shape[:-2], len(pattern)
    check_allocation("the union of the batch's patterns", shape, values.dtype)
    values = jnp.zeros(shape, values.dtype).at[*members, slots].add(values)
    return Sparse(values, pattern // n, pattern % n, n)


def _width(form: Any) -> float:
    if isinstance(form, Reordered | Bordered):
        return _width(form.core) + 0.5 * isinstance(form, Bordered)
    return form.lower + form.upper if isinstance(form, Banded) else 2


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


def _structured(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, n: int) -> Matrix | None:
    """The tridiagonal, banded or bordered form of these entries in this order, if there is one."""
    offsets, inner = rows.astype(np.int64) - columns, (rows > 0) & (columns > 0)

    def widths(offsets: np.ndarray) -> tuple[int, int]:
        return int(offsets.max(initial=0)), -int(offsets.min(initial=0))

    bordered = sum(widths(offsets[inner])) + 2 < sum(widths(offsets))
    core = inner if bordered else np.ones_like(inner)
    lower, upper = widths(offsets[core])
    diagonals = lower + upper + 1
    narrow = max(lower, upper) <= WIDEST and diagonals <= min(n / 2, FILL * (len(values) / n + 1))
    if max(lower, upper) <= 1:
        lower = upper = 1
    elif not narrow:
        return None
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
