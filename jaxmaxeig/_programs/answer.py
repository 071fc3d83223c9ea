"""An answer as one function that is differentiable and vmappable, in a trace or outside one."""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import lax

from .._derivatives.rule import attach
from .._forms.generator import rates_of
from .._plumbing.batching import over_leading_axes, vmap_as_leading_axis
from .._plumbing.control import jvp_of_moving
from .._plumbing.host import is_eager, untraced
from .._plumbing.modes import with_placeholders
from .._plumbing.placement import beside_its_arguments, committed_device
from .._problem import Point
from .._questions.question import Question
from .buckets import in_blocks, padded, trimmed
from .inputs import Inputs, Ranks
from .stages import at_once, by_stages


@with_placeholders()
def answer(question: Question, given: Inputs) -> Any:
    def differentiate(ranks: Ranks, block: Inputs) -> tuple[Any, None]:
        # The backward pass runs later, and goes where these are.
        block = jax.device_put(block, device) if (device := committed_device(known)) else block
        result, point = _solved(question, True, lax.stop_gradient(block))
        return _attached(question.models, ranks, block, result, point.seen()), None

    eager = is_eager(given.leaves)
    # Under `grad` alone, the values can still be read.
    known = untraced(given)
    given = replace(given, nonnegative=known.matrix._is_nonnegative())
    if not (eager or is_eager(known)):
        irreducible = given.mask is None and rates_of(known.matrix)._is_irreducible()
        return _differentiable(question, replace(given, irreducible=irreducible))
    larger = padded(given)
    solve: Any = functools.partial(by_stages, question, False) if eager else differentiate
    result, _ = in_blocks(solve, larger, larger.ranks)
    return transferred(trimmed(result, given.matrix.n))


def transferred(result: Any) -> Any:
    """What passed through the host, as JAX arrays."""
    leaves, structure = jax.tree.flatten(result)
    moved = iter(_transferred(*(x for x in leaves if isinstance(x, np.ndarray))))
    leaves = [next(moved) if isinstance(x, np.ndarray) else x for x in leaves]
    return jax.tree.unflatten(structure, leaves)


@jax.jit
def _transferred(*arrays: np.ndarray) -> Any:
    """This is several times as fast as `device_put`, and has no kernel to compile."""
    return arrays


def _solved(question: Question, with_point: bool, given: Inputs) -> Any:
    ranks = given.ranks

    @with_placeholders()
    @beside_its_arguments
    def eagerly(given: Inputs) -> Any:
        solve = functools.partial(by_stages, question, with_point)
        return transferred(in_blocks(solve, given, ranks))

    whole = functools.partial(at_once, question, with_point, ranks)
    return vmap_as_leading_axis(whole, eagerly, given, ranks)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(question: Question, given: Inputs) -> Any:
    return _solved(question, False, given)[0]


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _jvp(question: Question, primals: tuple[Inputs], tangents: tuple[Inputs]) -> Any:
    known = _solved(question, True, lax.stop_gradient(primals[0]))
    return jvp_of_moving(
        lambda given: _attached(question.models, given.ranks, given, *known), primals, tangents
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _attached(models_of: Any, ranks: Ranks, given: Inputs, result: Any, point: Point) -> Any:
    """The same result, as a differentiable function of the matrix."""

    def one(member: tuple[Inputs, Any, Point]) -> Any:
        given, result, point = member
        models = given.outward(models_of(given.inward()[0], point, result))
        return attach(result, models, point.sound)

    ranks += tuple(x.ndim - result.status.ndim for x in jax.tree.leaves((result, point)))
    members = functools.partial(over_leading_axes, one, ranks=ranks)
    # Reverse mode then works only in the backward pass, where it knows which fields were used.
    return jax.checkpoint(members, prevent_cse=False)((given, result, point))
