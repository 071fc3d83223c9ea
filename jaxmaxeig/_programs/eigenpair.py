"""The solve as one function that is differentiable and vmappable, in a trace or outside one."""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import lax

from .._core import Eigenpair
from .._core.batching import over_leading_axes, vmap_as_leading_axis
from .._core.host import is_eager, is_staging
from .._core.modes import with_placeholders
from .._derivatives.rule import attach, models_of
from .._methods.method import Method
from .._problem import Eigentriple
from .buckets import in_blocks, padded, trimmed
from .inputs import Inputs, Ranks
from .stages import at_once, by_stages


@with_placeholders()
def eigenpair(method: Method, given: Inputs) -> Eigenpair:
    def differentiate(ranks: Ranks, block: Inputs) -> tuple[Eigenpair, None]:
        return _attached(ranks, block, *_solved(method, True, lax.stop_gradient(block))), None

    eager = is_eager(given.leaves)
    # Under `grad` alone, the values can still be read.
    known = given if eager or is_staging() else lax.stop_gradient(given)
    given = replace(given, nonnegative=known.matrix._is_nonnegative())
    if not (eager or is_eager(known)):
        return _differentiable(method, given)
    larger = padded(given)
    solve: Any = functools.partial(by_stages, method, False) if eager else differentiate
    result, _ = in_blocks(solve, larger, larger.ranks)
    return _placed(trimmed(result, given.matrix.n), known)


def _placed(result: Any, given: Inputs) -> Any:
    """What passed through the host, as JAX arrays on the device that the caller chose."""
    for x in given.leaves:
        if getattr(x, "committed", False):
            return jax.device_put(result, *x.devices())
    leaves, structure = jax.tree.flatten(result)
    moved = iter(_transferred(*(x for x in leaves if isinstance(x, np.ndarray))))
    leaves = [next(moved) if isinstance(x, np.ndarray) else x for x in leaves]
    return jax.tree.unflatten(structure, leaves)


@jax.jit
def _transferred(*arrays: np.ndarray) -> Any:
    """This is several times as fast as `device_put`, and has no kernel to compile."""
    return arrays


def _solved(method: Method, with_triple: bool, given: Inputs) -> Any:
    ranks = given.ranks

    @with_placeholders()
    def eagerly(given: Inputs) -> Any:
        solve = functools.partial(by_stages, method, with_triple)
        return _placed(in_blocks(solve, given, ranks), given)

    whole = functools.partial(at_once, method, with_triple, ranks)
    return vmap_as_leading_axis(whole, eagerly, given, ranks)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(method: Method, given: Inputs) -> Eigenpair:
    return _solved(method, False, given)[0]


@_differentiable.defjvp
def _jvp(method: Method, primals: tuple[Inputs], tangents: tuple[Inputs]) -> Any:
    known = _solved(method, True, lax.stop_gradient(primals[0]))
    return jax.jvp(lambda given: _attached(given.ranks, given, *known), primals, tangents)


@functools.partial(jax.jit, static_argnums=0)
def _attached(ranks: Ranks, given: Inputs, result: Eigenpair, triple: Eigentriple) -> Eigenpair:
    """The same result, as a differentiable function of the matrix."""

    def one(member: tuple[Inputs, Eigenpair, Eigentriple]) -> Eigenpair:
        given, result, triple = member
        models = given.outward(models_of(given.inward()[0], triple, result))
        return attach(result, models, triple.sound)

    ranks += tuple(x.ndim - result.status.ndim for x in jax.tree.leaves((result, triple)))
    members = functools.partial(over_leading_axes, one, ranks=ranks)
    # Reverse mode then works only in the backward pass, where it knows which fields were used.
    return jax.checkpoint(members, prevent_cse=False)((given, result, triple))
