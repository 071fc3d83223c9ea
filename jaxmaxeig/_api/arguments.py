"""The arguments that the public functions share, read and checked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._forms.convert import wrapped
from .._forms.dense import SMALL
from .._forms.matrix import Matrix
from .._forms.operator import Operator
from .._input.checks import as_numbers
from .._input.labels import Labels, aligned
from .._plumbing import is_concrete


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


def as_tolerance(value: Any, name: str) -> Any:
    if value is None:
        return None
    array = as_numbers(value, name)
    if is_concrete(value) and not (np.asarray(value) >= 0).all():
        raise ValueError(f"{name} must not be negative or NaN, got {value}")
    return array


def by_state(x: Array, name: str, n: int) -> Array:
    if x.shape[-1:] != (n,):
        raise ValueError(
            f"{name} must have shape (..., {n}) to match the matrix, got shape {x.shape}"
        )
    return x


def as_mask(mask: Any, matrix: Matrix) -> tuple[Array | None, Labels]:
    """The mask in the matrix's order, and the labels that either has."""
    if mask is None:
        return None, matrix._labels
    mask, states = aligned(mask, "mask", 1, matrix._labels)
    if not isinstance(mask, jax.Array):
        mask = np.asarray(mask) if is_concrete(mask) else jnp.asarray(mask)
    if mask.dtype != bool:
        raise TypeError(f"mask must hold booleans, got dtype {mask.dtype}")
    return by_state(mask, "mask", matrix.n), states
