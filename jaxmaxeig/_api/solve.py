"""`max_eig` and `decay_rate`: check the input, solve each member, and give the result its sign."""

import functools
import warnings
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import Eigenpair, History, Options, is_concrete
from .._core.batching import over_leading_axes
from .._core.checks import as_array, as_count, check_allocation
from .._core.status import SolveWarning, describe_failures
from .._derivatives.rule import eigenpair
from .._forms.convert import wrapped
from .._forms.matrix import Matrix
from .._methods.auto.route import Auto
from .._methods.method import Method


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
        A: An array, a DataFrame, a sparse matrix, or one of the package's forms.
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
    options = Options(
        rtol=_tolerance(given.rtol, "rtol"),
        atol=_tolerance(given.atol, "atol"),
        v0=None if given.v0 is None else _by_state(as_array(given.v0, "v0"), "v0", matrix.n),
        z0=None if given.z0 is None else as_array(given.z0, "z0"),
        max_steps=as_count(steps, "max_steps", 0),
        left=bool(given.left),
        history=bool(given.history),
        decay=given.decay,
    )
    if options.history:
        check_allocation("the history", (*matrix.shape[:-2], 4, steps + 1), matrix.dtype)
    result = _each_member(method, matrix, as_mask(mask, matrix.n), options)
    warn_of_failures(result.status, stacklevel=4)
    return replace(result, labels=_labels(A))


def warn_of_failures(status: Array, stacklevel: int) -> None:
    if is_concrete(status) and (failures := describe_failures(np.asarray(status))):
        warnings.warn(failures, SolveWarning, stacklevel=stacklevel)


def _tolerance(value: Any, name: str) -> Any:
    if value is None:
        return None
    array = as_array(value, name)
    if is_concrete(value) and not (np.asarray(value) >= 0).all():
        raise ValueError(f"{name} must not be negative or NaN, got {value}")
    return array


def _by_state(x: Array, name: str, n: int) -> Array:
    if x.shape[-1:] != (n,):
        raise ValueError(
            f"{name} must have shape (..., {n}) to match the matrix, got shape {x.shape}"
        )
    return x


def as_mask(mask: Any, n: int) -> Array | None:
    if mask is None:
        return None
    on_host = is_concrete(mask) and not isinstance(mask, jax.Array)
    mask = jnp.asarray(np.asarray(mask) if on_host else mask)
    if mask.dtype != bool:
        raise TypeError(f"mask must hold booleans, got dtype {mask.dtype}")
    return _by_state(mask, "mask", n)


def _labels(A: Any) -> tuple[Any, ...] | None:
    if not (hasattr(A, "index") and hasattr(A, "columns")):
        return None
    rows, columns = tuple(A.index), tuple(A.columns)
    if rows != columns and set(rows) == set(columns):
        raise ValueError(
            "the DataFrame's rows and columns have the same labels in another order; "
            "align them with df[df.index]"
        )
    # A table read without an index column has its labels only in the header.
    return columns if rows == tuple(range(len(rows))) else rows


@functools.partial(jax.jit, static_argnums=0)
def _each_member(method: Method, matrix: Matrix, mask: Array | None, options: Options) -> Eigenpair:
    scalars = replace(jax.tree.map(lambda _: 0, options), v0=None if options.v0 is None else 1)
    ranks = matrix._member_ranks(), None if mask is None else 1, scalars
    return over_leading_axes(lambda one: _one_member(method, *one), (matrix, mask, options), ranks)


def _one_member(method: Method, matrix: Matrix, mask: Array | None, options: Options) -> Eigenpair:
    problem = matrix._problem(matrix.dtype)
    dtype = problem.stored.dtype
    method._check(problem)
    if problem.complex:
        check_allocation("a complex matrix, which is solved densely,", (matrix.n,) * 2, dtype)

    def real(x: Any) -> Any:
        return jax.tree.map(lambda a: jnp.real(a).astype(jnp.finfo(dtype).dtype), x)

    v0 = matrix._inward(options.v0)
    v0 = v0.astype(dtype) if v0 is not None and problem.complex else real(v0)
    z0 = real(-options.z0 if options.z0 is not None and options.decay else options.z0)
    options = replace(options, rtol=real(options.rtol), atol=real(options.atol), v0=v0, z0=z0)
    result = eigenpair(method, replace(problem, mask=matrix._inward(mask)), options)
    vectors = {name: getattr(result, name) for name in ("vector", "log_vector", "left_vector")}
    result = replace(result, **matrix._outward(vectors))
    return _negated(result) if options.decay else result


def _negated(result: Eigenpair) -> Eigenpair:
    def minus(x: Array) -> Array:
        # A zero rate should not print as -0.
        return jnp.where(x == 0, lax.stop_gradient(abs(x) + x) - x, -x)

    past = result.history
    history = past and History(*map(minus, (past.estimate, past.shift, past.upper, past.lower)))
    value, lower, upper = map(minus, (result.value, result.upper, result.lower))
    return replace(result, value=value, lower=lower, upper=upper, history=history)
