"""An answer as one function that is differentiable and vmappable, in a trace or outside one."""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import lax

from .._derivatives.tangents import attach
from .._forms.generator import rates_of
from .._jax.batching import over_leading_axes, vmap_as_leading_axis
from .._jax.control import sparse_jvp
from .._jax.devices import beside_its_arguments, committed_device
from .._jax.host import is_eager, untraced
from .._jax.modes import with_placeholders
from .._jax.programs import jit
from .._problem import Point
from .._problem.problem import SMALL
from .buckets import in_blocks, padded, trimmed
from .deferral import deferred
from .on_host import by_numpy
from .question import Inputs, Question, Ranks
from .stages import at_once, by_stages, first_pass_alone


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
        squared = given.mask is None and given.matrix._is_dense() and given.matrix.n <= SMALL
        irreducible = squared and rates_of(known.matrix)._is_irreducible()
        given = replace(given, irreducible=irreducible)
        if (unfinished := deferred()) is None:
            return _differentiable(question, given)
        first = functools.partial(first_pass_alone, question, given.ranks)
        result, members = vmap_as_leading_axis(first, first, given, given.ranks)
        unfinished.append(members)
        return result
    if eager and (found := by_numpy(question, False, given.ranks, given)):
        return transferred(found[0])
    larger = padded(given)
    solve: Any = functools.partial(by_stages, question, False) if eager else differentiate
    result, _ = in_blocks(solve, larger, larger.ranks)
    n = given.matrix.n
    return transferred(result if larger.matrix.n == n else trimmed(result, n))


def transferred(result: Any) -> Any:
    """What passed through the host, as JAX arrays."""
    leaves, structure = jax.tree.flatten(result)
    moved = iter(jax.device_put([x for x in leaves if isinstance(x, np.ndarray)]))
    leaves = [next(moved) if isinstance(x, np.ndarray) else x for x in leaves]
    return jax.tree.unflatten(structure, leaves)


def _solved(question: Question, with_point: bool, given: Inputs) -> Any:
    ranks = given.ranks

    @with_placeholders()
    @beside_its_arguments
    def eagerly(given: Inputs) -> Any:
        found = by_numpy(question, with_point, ranks, given)
        solve = functools.partial(by_stages, question, with_point)
        result, point = found or in_blocks(solve, given, ranks)
        # The point goes only to `_attached`, which takes NumPy's arrays far sooner.
        return (result, point) if with_point else transferred((result, point))

    whole = functools.partial(at_once, question, with_point, ranks)
    return vmap_as_leading_axis(whole, eagerly, given, ranks)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(question: Question, given: Inputs) -> Any:
    return _solved(question, False, given)[0]


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _jvp(question: Question, primals: tuple[Inputs], tangents: tuple[Inputs]) -> Any:
    known = _solved(question, True, lax.stop_gradient(primals[0]))
    return sparse_jvp(
        lambda given: _attached(question.models, given.ranks, given, *known), primals, tangents
    )


@functools.partial(jit, static=2)
def _attached(models_of: Any, ranks: Ranks, given: Inputs, result: Any, point: Point) -> Any:
    """The same result, as a differentiable function of the matrix."""

    def one(member: tuple[Inputs, Any, Point]) -> Any:
        given, result, point = member
        models = given.outward(models_of(given.inward()[0], point, result))
        return attach(result, models, point.valid)

    ranks += tuple(x.ndim - result.status.ndim for x in jax.tree.leaves((result, point)))
    members = functools.partial(over_leading_axes, one, ranks=ranks)
    # Reverse mode then works only in the backward pass, where it knows which fields were used.
    return jax.checkpoint(members, prevent_cse=False)((given, result, point))
