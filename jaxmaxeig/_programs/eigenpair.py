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
from .._derivatives.rule import attach, harmless, models_of
from .._methods.method import Method
from .._problem import Eigentriple
from .buckets import in_blocks, with_padded_states
from .inputs import Inputs, Ranks
from .stages import at_once, by_stages


def eigenpair(method: Method, given: Inputs) -> Eigenpair:
    def solve(given: Inputs) -> Eigenpair:
        ranks = given.ranks
        return in_blocks(lambda block: by_stages(method, ranks, False, block)[0], given, ranks)

    def differentiate(given: Inputs) -> Eigenpair:
        return in_blocks(functools.partial(_differentiable, method), given, given.ranks)

    if is_eager(given):
        return _placed(with_padded_states(solve, given), given)
    if not is_staging() and is_eager(known := lax.stop_gradient(given)):
        return _placed(with_padded_states(differentiate, given), known)
    return _differentiable(method, given)


def _placed(result: Any, given: Inputs) -> Any:
    """What passed through the host, as JAX arrays on the device that the caller chose."""
    chosen = (x.sharding for x in jax.tree.leaves(given) if getattr(x, "committed", False))
    device = next((next(iter(sharding.device_set)) for sharding in chosen), None)
    leaves, structure = jax.tree.flatten(result)
    places = [k for k, x in enumerate(leaves) if device or isinstance(x, np.ndarray)]
    for k, x in zip(places, jax.device_put([leaves[k] for k in places], device), strict=True):
        leaves[k] = x
    return jax.tree.unflatten(structure, leaves)


def _solved(method: Method, with_triple: bool, given: Inputs) -> Any:
    ranks = given.ranks

    def eagerly(given: Inputs) -> Any:
        solve = functools.partial(by_stages, method, ranks, with_triple)
        return _placed(in_blocks(solve, given, ranks), given)

    whole = functools.partial(at_once, method, ranks, with_triple)
    return vmap_as_leading_axis(whole, eagerly, given, ranks)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(method: Method, given: Inputs) -> Eigenpair:
    return _solved(method, False, given)[0]


@_differentiable.defjvp
def _jvp(method: Method, primals: tuple[Inputs], tangents: tuple[Inputs]) -> Any:
    (given,) = primals
    result, triple = _solved(method, True, lax.stop_gradient(given))
    return _moved(given.ranks, given, tangents[0].matrix, triple, result)


@functools.partial(jax.jit, static_argnums=0)
def _moved(ranks: Ranks, given: Inputs, change: Any, triple: Eigentriple, result: Eigenpair) -> Any:
    """The result and its tangent, for a `change` of the matrix."""

    def one(member: tuple[Any, Inputs, Eigentriple, Eigenpair]) -> Any:
        change, given, triple, result = member
        problem, tangent = jax.jvp(
            lambda matrix: replace(given, matrix=matrix).inward()[0], (given.matrix,), (change,)
        )

        def attached(problem: Any) -> Eigenpair:
            return attach(result, given.outward(models_of(problem.restricted(), triple, result)))

        return jax.jvp(attached, (harmless(problem, result.ok),), (tangent,))

    known = tuple(x.ndim - result.status.ndim for x in jax.tree.leaves((triple, result)))
    ranks = ranks[: len(jax.tree.leaves(change))] + ranks + known
    return over_leading_axes(one, (change, given, triple, result), ranks)
