"""`max_eig` and `decay_rate`: check the input, have it solved, and warn of failures."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import Eigenpair, Options, is_concrete
from .._core.checks import as_count, as_numbers, check_allocation
from .._core.labels import Labels, aligned
from .._core.status import LOST_VECTOR, SolveWarning, describe_failures
from .._forms.conventions import check_digits
from .._forms.convert import wrapped
from .._forms.dense import SMALL
from .._forms.matrix import Matrix
from .._forms.operator import Operator
from .._methods.auto.route import Auto
from .._methods.method import Method
from .._programs.eigenpair import eigenpair
from .._programs.inputs import Inputs
from .._questions.question import Question


def max_eig(
    A: Any,
    *,
    method: Method | None = None,
    rtol: Any = None,
    atol: Any = None,
    max_steps: int | None = None,
    v0: Any = None,
    z0: Any = None,
    mask: Any = None,
    left: bool = False,
    history: bool = False,
) -> Eigenpair:
    """The eigenvalue of largest real part, with its nonnegative eigenvector and a bracket.

    It works under `jit`, `vmap` and `grad`, and takes leading batch axes. A wrong shape or type
    raises at once. A fault in the values sets that member's `status` and, outside a trace, warns.

    Args:
        A: An array, a sparse matrix, a networkx graph, or one of the package's forms. Labels of
            pandas and xarray are aligned with its rows, also those of `v0` and `mask`.
        method: `Auto()` by default.
        rtol: Stop once the bracket is at most `atol + rtol * |value|` wide. By default the
            result is as accurate as the dtype allows.
        atol: See `rtol`.
        max_steps: The most passes of the loop; static, and 500 by default (10000 for `Power`).
        v0: A start vector, such as a neighbouring matrix's eigenvector.
        z0: The first shift of the paper's methods.
        mask: Booleans, which may be traced: solve the principal submatrix on these states. The
            vector is 0 elsewhere.
        left: Also compute `left_vector`.
        history: Also record every iterate.

    >>> round(float(max_eig([[1, 2], [3, 2]]).value), 12)
    4.0
    """
    return _solve(A, method, mask, Options(rtol, atol, v0, z0, max_steps, left, history))


def decay_rate(
    Q: Any,
    *,
    method: Method | None = None,
    rtol: Any = None,
    atol: Any = None,
    max_steps: int | None = None,
    v0: Any = None,
    z0: Any = None,
    mask: Any = None,
    left: bool = False,
    history: bool = False,
) -> Eigenpair:
    """The minimal eigenvalue of -Q for a Q-matrix: `max_eig` with the opposite sign.

    The keywords are those of `max_eig`; `z0`, the bracket and the history are in the sign of the
    rate. Pass a `Generator` to get a tiny rate to full relative accuracy.

    >>> round(float(decay_rate([[-2, 1], [1, -2]]).value), 12)
    1.0
    """
    return _solve(Q, method, mask, Options(rtol, atol, v0, z0, max_steps, left, history, True))


def _solve(A: Any, method: Method | None, mask: Any, given: Any) -> Eigenpair:
    """`given` is `Options` as the caller wrote them."""
    matrix, method = wrapped(A), Auto() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be an object such as Auto() or ShiftedInverse(), got {method!r}"
        )
    steps = method._max_steps if given.max_steps is None else given.max_steps
    mask, states = as_mask(mask, matrix)
    v0, _ = aligned(given.v0, "v0", 1, states)
    options = Options(
        rtol=_tolerance(given.rtol, "rtol"),
        atol=_tolerance(given.atol, "atol"),
        v0=None if v0 is None else _by_state(as_numbers(v0, "v0"), "v0", matrix.n),
        z0=None if given.z0 is None else as_numbers(given.z0, "z0"),
        max_steps=as_count(steps, "max_steps", 0),
        left=bool(given.left),
        history=bool(given.history),
        decay=given.decay,
    )
    if options.history:
        check_allocation("the history", (*matrix.shape[:-2], 4, steps + 1), matrix.dtype)
    if any(getattr(x.dtype, "kind", "") == "c" for x in jax.tree.leaves(matrix)):
        check_allocation(
            "a complex matrix, which is solved densely,", (matrix.n,) * 2, matrix.dtype
        )
    result = eigenpair(Question(method._route()), Inputs(matrix._bare(), mask, options))
    warn_of_failures(result.status, stacklevel=4)
    warn_of_lost_vectors(result.status, (result.vector, result.left_vector), stacklevel=4)
    if options.decay:
        check_digits(matrix, mask, options, result)
    return labelled(result, matrix)


def labelled(result: Eigenpair, matrix: Matrix) -> Eigenpair:
    return result if matrix._labels is None else replace(result, labels=tuple(matrix._labels))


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


def warn_of_failures(status: Array, stacklevel: int) -> None:
    if is_concrete(status) and (failures := describe_failures(np.asarray(status))):
        warnings.warn(failures, SolveWarning, stacklevel=stacklevel)


def warn_of_lost_vectors(status: Array, found: Any, stacklevel: int) -> None:
    """Such a vector is NaN throughout, and so is all that comes from it."""
    if not is_concrete(status):
        return
    known = found if is_concrete(found) else jax.lax.stop_gradient(found)
    for x in map(np.asarray, filter(is_concrete, jax.tree.leaves(known))):
        first = x[(slice(None),) * status.ndim + (0,) * (x.ndim - status.ndim)] if x.size else 0
        if np.isnan(first).any() and (np.isnan(first) & (np.asarray(status) == 0)).any():
            return warnings.warn(LOST_VECTOR, SolveWarning, stacklevel=stacklevel)


def _tolerance(value: Any, name: str) -> Any:
    if value is None:
        return None
    array = as_numbers(value, name)
    if is_concrete(value) and not (np.asarray(value) >= 0).all():
        raise ValueError(f"{name} must not be negative or NaN, got {value}")
    return array


def _by_state(x: Array, name: str, n: int) -> Array:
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
    return _by_state(mask, "mask", matrix.n), states
