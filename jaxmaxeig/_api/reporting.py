"""What the caller gets beside the numbers: labels, and warnings outside a trace."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from .._core import Eigenpair
from .._core.status import LOST_VECTOR, SolveWarning, describe_failures
from .._forms.dense import SMALL
from .._forms.generator import rates_of
from .._forms.matrix import Matrix
from .._forms.operator import Operator
from .._forms.sparse.sparse import Sparse
from .._plumbing import is_concrete


def labelled(result: Eigenpair, matrix: Matrix) -> Eigenpair:
    return result if matrix._labels is None else replace(result, labels=tuple(matrix._labels))


def warn_of_failures(status: Array, stacklevel: int) -> None:
    if is_concrete(status) and (failures := describe_failures(np.asarray(status))):
        warnings.warn(failures, SolveWarning, stacklevel=stacklevel)


def warn_of_lost_vectors(matrix: Matrix, status: Array, found: Any, stacklevel: int) -> None:
    """Only products lose a vector. It is then NaN throughout, like all that comes from it."""
    by_products = matrix.n > SMALL and isinstance(rates_of(matrix), Sparse | Operator)
    if not (by_products and is_concrete(status)):
        return
    known = found if is_concrete(found) else jax.lax.stop_gradient(found)
    for x in map(np.asarray, filter(is_concrete, jax.tree.leaves(known))):
        first = x[(slice(None),) * status.ndim + (0,) * (x.ndim - status.ndim)] if x.size else 0
        if np.isnan(first).any() and (np.isnan(first) & (np.asarray(status) == 0)).any():
            return warnings.warn(LOST_VECTOR, SolveWarning, stacklevel=stacklevel)
