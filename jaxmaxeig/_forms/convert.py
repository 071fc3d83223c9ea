"""From whatever the caller holds to the best form for it."""

from typing import Any

import numpy as np
from jax import Array

from .._input.sparse import coordinates_of
from .._jax import is_concrete
from .._jax.devices import beside_its_arguments
from .._jax.host import on_device
from .dense import SMALL, Dense
from .hessenberg import Hessenberg
from .matrix import Matrix
from .operator import Operator
from .structure import WIDEST, from_entries, structured


@beside_its_arguments
def as_matrix(x: Any) -> Any:
    """The best form for concrete input; the result is a pytree that goes through `jit`.

    It takes arrays, nested lists, pandas and xarray objects, networkx graphs, `scipy.sparse`
    matrices and JAX's BCOO and BCSR. A form keeps their labels, but a plain array cannot.

    Sparse input becomes `Tridiagonal`, `Banded` or `Bordered` if its pattern allows, if need be
    with its states reordered inside, and otherwise `Sparse`. Dense input takes such a form, or
    `Hessenberg`, only in its own order. Results always come back in the caller's order.

    Args:
        x: A matrix of shape (..., n, n), which is not traced.

    Returns:
        A form or an array, which stands for the same matrix.

    See Also:
        `Sparse`, for new values on a fixed pattern; `Generator`, for a Markov chain.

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
    sparse = None if isinstance(x, np.ndarray | Array) else coordinates_of(x)
    if sparse is None:
        return Dense(x)
    return from_entries(sparse.values, sparse.indices, sparse.shape)._labelled(sparse.labels)


def unwrapped(matrix: Matrix) -> Any:
    return on_device(matrix.array) if type(matrix) is Dense else matrix


def shows_real_entries(matrix: Matrix) -> bool:
    return matrix.dtype.kind != "c" and not (isinstance(matrix, Operator) and matrix.n > SMALL)


def real_entries(A: Any, name: str) -> Matrix:
    """A, for a question that needs to see its entries."""
    matrix = wrapped(A)
    if isinstance(matrix, Operator):
        if matrix.n > SMALL:
            raise TypeError(f"{name} is an Operator too large to show its entries; use Sparse")
        matrix = wrapped(matrix.to_dense())
    if matrix.dtype.kind == "c":
        raise TypeError(f"{name} must be real, got dtype {matrix.dtype}")
    return matrix
