"""The gradient of the root by every entry, as it is or on a log scale."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from .._core import Eigenpair
from .._derivatives.rule import Slopes
from .._forms.convert import unwrapped, wrapped
from .._forms.dense import Dense
from .._forms.generator import Generator
from .._forms.matrix import Matrix
from .._forms.operator import Operator
from .._input.arguments import as_mask
from .._jax.batching import batch_shape, over_leading_axes
from .._jax.control import varying
from .._jax.devices import beside_its_arguments
from .._jax.host import is_eager, on_device, with_namespace
from .reporting import warn_of_failures
from .solve import quietly, slopes_by_numpy


def _gradient(A: Any, mask: Any, keywords: dict[str, Any], relative: bool) -> Any:
    def slopes_of(given: tuple[Matrix, Array | None]) -> tuple[Matrix, Any]:
        matrix, mask = given
        known = slopes_by_numpy(matrix, mask=mask, **keywords) if matrix._is_dense() else None
        result, slopes = _as_form(matrix, *known) if known else _pulled_back(matrix, mask, keywords)
        if relative:
            slopes = jax.tree.map(partial(_elasticities, result.value), matrix, slopes)
        return slopes, (result.status, result.vector)

    matrix = wrapped(A)
    if not (isinstance(A, Matrix) or type(matrix) is Dense):
        raise TypeError("pass sparse input through as_matrix or Sparse: the result has that form")
    given = matrix, as_mask(mask, matrix.n, matrix._labels)[0]
    ranks = matrix._member_ranks(), None if mask is None else 1
    if is_eager(given) and not isinstance(matrix, Operator):
        # Without `vmap` the whole batch is in sight, and shares programs with its like.
        slopes, (status, vector) = slopes_of(_repeated(given, ranks))
    else:
        slopes, (status, vector) = over_leading_axes(slopes_of, given, ranks)
    warn_of_failures(status, vector, slopes if not relative else None)
    return slopes._replace(_unclear=None) if isinstance(slopes, Generator) else unwrapped(slopes)


def _pulled_back(matrix: Matrix, mask: Any, keywords: dict[str, Any]) -> tuple[Eigenpair, Matrix]:
    def root(matrix: Matrix) -> tuple[Array, Eigenpair]:
        result = quietly(matrix, mask=mask, **keywords)
        return result.value, result

    value, pull_back, result = jax.vjp(root, matrix, has_aux=True)
    (slopes,) = pull_back(varying(np.ones(value.shape, value.dtype), value))
    return result, slopes


def _as_form(matrix: Matrix, result: Eigenpair, slopes: Slopes) -> tuple[Eigenpair, Matrix]:
    parts: list[Any]
    if isinstance(matrix, Generator):
        parts = [slopes.rates, -slopes.stored]
    else:
        parts = [np.where(np.eye(matrix.n, dtype=bool), slopes.stored[..., None], slopes.rates)]
    leaves, structure = jax.tree.flatten(matrix)
    typed = (on_device(x.astype(y.dtype)) for x, y in zip(parts, leaves, strict=True))
    return result, jax.tree.unflatten(structure, typed)


def _elasticities(root: Array, entries: Array, slopes: Array) -> Array:
    xp, a, s, root = with_namespace(entries, slopes, root)
    root = root.reshape(root.shape + (1,) * (a.ndim - root.ndim))
    with np.errstate(all="ignore"):
        return on_device(xp.where(a == 0, 0, a * s) / root)


def _repeated(tree: Any, ranks: Any) -> Any:
    """The same batch, with a copy of each shared array for each member."""
    batch = batch_shape(tree, ranks)

    def repeated(x: Any, rank: int) -> Any:
        xp, x = with_namespace(x)
        return xp.broadcast_to(x, batch + x.shape[x.ndim - rank :])

    return jax.tree.map(repeated, tree, ranks)


@beside_its_arguments
def sensitivity(A: Any, *, mask: Any = None, **keywords: Any) -> Any:
    """How much the maximal eigenvalue changes with each entry of A.

    For an array, entry (i, j) is u_i v_j / u'v, with the left and right vectors u and v. It is NaN
    if fewer than six digits of those are certain.

    Args:
        A: An array or one of the package's forms, of shape (..., n, n). Pass sparse input through
            `as_matrix` first.
        mask: Booleans of shape (..., n), as for `max_eig`.
        **keywords: The others of `max_eig`.

    Returns:
        The derivative by each number that A holds, in the form and shape of A. For a `Generator`,
        these are its rates and its killing rates.

    See Also:
        `elasticity`, for relative changes. For parameters of your own, use `jax.grad` on the value
        of `max_eig`.

    Examples:
        >>> print(sensitivity([[1, 2], [3, 2]]))
        [[0.4 0.6]
         [0.4 0.6]]
    """
    return _gradient(A, mask, keywords, relative=False)


@beside_its_arguments
def elasticity(A: Any, *, mask: Any = None, **keywords: Any) -> Any:
    """The relative change in the maximal eigenvalue for a relative change in each entry of A.

    It is `sensitivity` times the entry, over the eigenvalue. The elasticities sum to 1.

    Args:
        A: An array or one of the package's forms, of shape (..., n, n). Pass sparse input through
            `as_matrix` first.
        mask: Booleans of shape (..., n), as for `max_eig`.
        **keywords: The others of `max_eig`.

    Returns:
        The elasticity of each number that A holds, in the form and shape of A.

    See Also:
        `sensitivity`, for absolute changes.

    Examples:
        >>> print(elasticity([[1, 2], [3, 2]]))
        [[0.1 0.3]
         [0.3 0.3]]
    """
    return _gradient(A, mask, keywords, relative=True)
