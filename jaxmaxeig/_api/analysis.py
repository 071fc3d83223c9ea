"""What is built on the solver."""

import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from .._core.batching import batch_shape, over_leading_axes
from .._core.checks import as_vector
from .._core.control import varying
from .._core.host import is_eager, on_device, with_namespace
from .._core.labels import aligned
from .._core.status import SolveWarning
from .._forms.conventions import check_rows, check_uniqueness
from .._forms.convert import unwrapped, wrapped
from .._forms.dense import Dense
from .._forms.generator import Generator
from .._forms.matrix import Matrix
from .._forms.operator import Operator
from .solve import as_mask, max_eig, warn_of_failures, warn_of_lost_vectors


def _gradient(A: Any, mask: Any, keywords: dict[str, Any], relative: bool) -> Any:
    def slopes_of(given: tuple[Matrix, Array | None]) -> tuple[Matrix, Array]:
        def root(matrix: Matrix) -> tuple[Array, Array]:
            result = max_eig(matrix, mask=given[1], **keywords)
            return result.value, result.status

        def elasticities(entries: Array, slopes: Array) -> Array:
            xp, a, s, root = with_namespace(entries, slopes, value)
            root = root.reshape(root.shape + (1,) * (a.ndim - root.ndim))
            with np.errstate(all="ignore"):
                return on_device(xp.where(a == 0, 0, a * s) / root)

        value, pull_back, status = jax.vjp(root, given[0], has_aux=True)
        (slopes,) = pull_back(varying(np.ones(value.shape, value.dtype), value))
        return jax.tree.map(elasticities, given[0], slopes) if relative else slopes, status

    matrix = wrapped(A)
    if not (isinstance(A, Matrix) or type(matrix) is Dense):
        raise TypeError("pass sparse input through as_matrix or Sparse: the result has that form")
    given = matrix, as_mask(mask, matrix)[0]
    ranks = matrix._member_ranks(), None if mask is None else 1
    with warnings.catch_warnings(action="ignore", category=SolveWarning):
        if is_eager(given) and not isinstance(matrix, Operator):
            # Without `vmap` the whole batch is in sight, and shares programs with its like.
            slopes, status = slopes_of(_repeated(given, ranks))
        else:
            slopes, status = over_leading_axes(slopes_of, given, ranks)
    warn_of_failures(status, stacklevel=4)
    if not relative:
        warn_of_lost_vectors(status, slopes, stacklevel=4)
    return unwrapped(slopes)


def _repeated(tree: Any, ranks: Any) -> Any:
    """The same batch, with a copy of each shared array for each member."""
    batch = batch_shape(tree, ranks)
    return jax.tree.map(lambda x, k: np.broadcast_to(x, batch + x.shape[x.ndim - k :]), tree, ranks)


def sensitivity(A: Any, *, mask: Any = None, **keywords: Any) -> Any:
    """The derivative of `max_eig(A).value` by each number that A holds, in the form of A.

    For an array that is u_i v_j / u'v, with the left and right vectors u and v. For a
    `Generator` it is by each rate and each killing rate. Other keywords go to `max_eig`.

    >>> print(sensitivity([[1, 2], [3, 2]]))
    [[0.4 0.6]
     [0.4 0.6]]
    """
    return _gradient(A, mask, keywords, relative=False)


def elasticity(A: Any, *, mask: Any = None, **keywords: Any) -> Any:
    """The derivative of log |value| by each log entry, like `sensitivity`; they sum to 1."""
    return _gradient(A, mask, keywords, relative=True)


def quasi_stationary(Q: Any, **keywords: Any) -> Array:
    """The law of a killed chain given that it has survived long; it sums to 1.

    It is the stationary law if nothing is killed. For a `Generator`, every entry is relatively
    accurate. A failed member is NaN. Outside a trace, it warns if the law is not unique, or if
    the matrix looks transposed. Keywords go to `max_eig`.

    >>> quasi_stationary([[-1, 1], [3, -3]]).round(12).tolist()
    [0.75, 0.25]
    """
    matrix = wrapped(Q)
    pair = max_eig(matrix, left=True, **keywords)
    # A generator's rates were looked at when it was made.
    if not isinstance(matrix, Generator):
        check_rows(matrix)
    check_uniqueness(matrix, as_mask(keywords.get("mask"), matrix)[0], pair)
    _, law = with_namespace(pair.left_vector)
    return on_device(law / law.sum(-1, keepdims=True))


def h_transform(A: Any, h: Any) -> Any:
    """diag(h)^-1 A diag(h), in the form of A: the same spectrum, with eigenvectors divided by h.

    >>> h_transform([[1, 2], [3, 2]], [2, 3]).tolist()
    [[1.0, 3.0], [2.0, 2.0]]
    """
    matrix = wrapped(A)
    h = as_vector(aligned(h, "h", 1, matrix._labels)[0], "h", matrix.n)
    if isinstance(matrix, Operator) and h.ndim > 1:
        raise ValueError(f"an Operator takes one h, got shape {h.shape}; use vmap for a batch")
    return unwrapped(_scaled(matrix._labelled(None), h)._labelled(matrix._labels))


@jax.jit
def _scaled(matrix: Matrix, h: Array) -> Matrix:
    ranks = matrix._member_ranks(), 1
    return over_leading_axes(lambda m: m[0]._scaled(m[1]), (matrix, h), ranks)
