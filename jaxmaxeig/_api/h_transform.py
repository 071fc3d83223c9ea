"""The paper's H-transform."""

from typing import Any

from jax import Array

from .._forms.convert import unwrapped, wrapped
from .._forms.matrix import Matrix
from .._forms.operator import Operator
from .._input.checks import as_vector
from .._input.labels import UNLABELLED, aligned
from .._jax.batching import over_leading_axes
from .._jax.devices import beside_its_arguments
from .._jax.programs import jit


@beside_its_arguments
def h_transform(A: Any, h: Any) -> Any:
    """diag(h)^-1 A diag(h), in the form of A: the same spectrum, with eigenvectors divided by h.

    Args:
        A: A matrix of shape (..., n, n), as for `max_eig`.
        h: Positive numbers, of shape (..., n).

    Returns:
        The transformed matrix, of shape (..., n, n).

    See Also:
        `max_eig`, whose vector as h gives a matrix with equal row sums.

    Examples:
        >>> h_transform([[1, 2], [3, 2]], [2, 3]).tolist()
        [[1.0, 3.0], [2.0, 2.0]]
    """
    matrix = wrapped(A)
    h = as_vector(aligned(h, "h", 1, matrix._labels)[0], "h", matrix.n)
    if isinstance(matrix, Operator) and h.ndim > 1:
        raise ValueError(f"an Operator takes one h, got shape {h.shape}; use vmap for a batch")
    return unwrapped(_scaled(matrix._labelled(UNLABELLED), h)._labelled(matrix._labels))


@jit
def _scaled(matrix: Matrix, h: Array) -> Matrix:
    ranks = matrix._member_ranks(), 1
    return over_leading_axes(lambda m: m[0]._scaled(m[1]), (matrix, h), ranks)
