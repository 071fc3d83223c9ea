"""From whatever the caller holds to the best form for it."""

import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._input.checks import as_numbers
from .._plumbing import is_concrete
from .._plumbing.host import on_device
from .dense import Dense
from .hessenberg import Hessenberg
from .matrix import Matrix
from .structure import WIDEST, from_entries, structured


def as_matrix(x: Any) -> Any:
    """The best form for concrete input; the result is a pytree that goes through `jit`.

    It takes arrays, nested lists, pandas and xarray objects, networkx graphs, `scipy.sparse`
    matrices and JAX's BCOO and BCSR. A form keeps their labels, but a plain array cannot.

    Sparse input becomes `Tridiagonal`, `Banded` or `Bordered` if its pattern allows, if need be
    with its states reordered inside, and otherwise `Sparse`. Dense input takes such a form, or
    `Hessenberg`, only in its own order. Results always come back in the caller's order.

    Examples:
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
        form = structured(array[rows, columns], rows, columns, len(array))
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
