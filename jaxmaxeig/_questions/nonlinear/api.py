"""The nonlinear Perron problem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._api.reporting import labelled, warn_of_failures
from ..._core import Eigenpair, Options
from ..._input.arguments import as_tolerance
from ..._input.checks import as_count, as_numbers, check_allocation
from ..._input.labels import aligned
from ..._jax.devices import beside_its_arguments
from ..._programs.answer import answer
from ..._programs.question import Inputs
from .map import TracedMap
from .route import NONLINEAR


@beside_its_arguments
def nonlinear_eig(
    f: Callable[..., Array],
    v0: Any,
    params: Any = None,
    *,
    rtol: Any = None,
    atol: Any = None,
    max_steps: int | None = None,
    history: bool = False,
) -> Eigenpair:
    """The eigenvalue and positive eigenvector of a nonlinear map: f(v, params) = λv.

    This is the best growth rate under control, that of a two-sex population, or the spectral
    radius of a nonnegative tensor. You promise that f preserves order, so that u <= v gives
    f(u) <= f(v), and that f(cv) = c f(v) for every c > 0. The bracket holds on that promise. A map
    that is seen to break it, or has no positive eigenvector, gets a status that says so.

    Args:
        f: `f(v, params)`, or `f(v)` if `params` is None, written in JAX. It takes a positive
            vector of shape (n,) to another.
        v0: A positive start of shape (n,), such as all ones. A Series gives the result its labels.
        params: Any pytree of arrays. The result is differentiable in these, and in whatever `f`
            closes over. For a batch, use `vmap` or `sweep`.
        rtol: A float. Stop once the bracket is at most `atol + rtol * value` wide. By default the
            result is as accurate as `f` is.
        atol: Likewise.
        max_steps: The most iterations: a Python integer, 500 by default.
        history: A bool: also record the estimate and the best bounds after each step.

    Returns:
        An `Eigenpair`, with a scalar `value` and a `vector` of shape (n,).

    See Also:
        `max_eig`, for a linear map.

    Examples:
        >>> choices = jnp.array([[[0, 3], [0.5, 0.5]], [[0, 1], [1, 1.0]]])
        >>> best = nonlinear_eig(lambda v, A: (A @ v).max(0), jnp.ones(2), choices)
        >>> round(float(best.value), 10)
        2.3027756377
    """
    if not callable(f):
        raise TypeError(f"f must be a function, got {type(f).__name__}")
    v0, labels = aligned(v0, "v0", 1)
    v0 = as_numbers(v0, "v0")
    if v0.ndim != 1 or not v0.size:
        raise ValueError(f"v0 must be one vector, of shape (n,), got shape {v0.shape}")
    v = jax.ShapeDtypeStruct(v0.shape, jnp.result_type(v0))
    form = TracedMap.of(f, "f", v, jax.tree.map(jnp.asarray, params), (v0, rtol, atol))
    if not jnp.issubdtype(form.dtype, jnp.floating) or v0.dtype.kind == "c":
        raise TypeError("v0 and the values of f must be real")
    steps = as_count(Options.max_steps if max_steps is None else max_steps, "max_steps", 0)
    if history:
        check_allocation("the history", (4, steps + 1), form.dtype)
    options = Options(
        rtol=as_tolerance(rtol, "rtol"),
        atol=as_tolerance(atol, "atol"),
        v0=v0,
        max_steps=steps,
        history=bool(history),
    )
    result = answer(NONLINEAR, Inputs(form, None, options))
    warn_of_failures(result.status, result.vector)
    return labelled(result, form._labelled(labels))
