"""Condition (1) of the paper."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arithmetic.products import matmul
from .._core import PENDING, Options
from .._forms.convert import wrapped
from .._forms.dense import Dense
from .._input.checks import check_allocation
from .._methods.auto.signed import limit_of_powers
from .._methods.pipeline import prepared, unsolved
from .._plumbing import control
from .._plumbing.batching import over_leading_axes
from .._plumbing.host import is_eager, on_device
from .._plumbing.placement import beside_its_arguments
from .._programs.buckets import in_blocks, padded
from .._programs.compiler import compiled
from .._programs.inputs import Inputs, Ranks


@beside_its_arguments
def is_eventually_positive(A: Any) -> Array:
    """Whether A^k > 0 for all large k, which is the paper's condition (1); Re A^k, if complex.

    A nonnegative matrix is judged exactly, by its pattern. Any other is squared, with scaling,
    until its powers settle; False then means that positivity could not be established. Every
    form is made dense for this.

    Examples:
        >>> bool(is_eventually_positive([[-1, 8, -1], [8, 8, 8], [-1, 8, 8]]))
        True
    """
    matrix = wrapped(A)
    check_allocation("the dense matrix", matrix.shape, matrix.dtype)
    given = Inputs(lax.stop_gradient(matrix._bare()), None, Options())
    if not is_eager(given):
        return _jitted_positivity(given.ranks, given)
    given = padded(given)
    test = compiled(_positivity, given, 1)
    return on_device(in_blocks(test, given, given.ranks))


def _positivity(ranks: Ranks, given: Inputs) -> Array:
    def one(member: Inputs) -> Array:
        array = member.matrix._dense()
        problem = prepared(replace(Dense(array)._problem(array.dtype), mask=member.mask))
        kept = problem.states & problem.states[:, None]
        array, zero = jnp.where(kept, array, 0), jnp.zeros((), array.real.dtype)
        nonnegative = ((array.real >= 0) & (array.imag == 0)).all()
        start = replace(unsolved(problem, member.options), status=PENDING * ~nonnegative)
        _, positive, _ = limit_of_powers(problem, array, zero, start, member.options)
        return problem.finite & jnp.where(nonnegative, _primitive(array != 0, kept), positive)

    return over_leading_axes(one, given, ranks)


_jitted_positivity = jax.jit(_positivity, static_argnums=0)


def _primitive(pattern: Array, kept: Array) -> Array:
    """By Wielandt's bound, a power is positive by k = (n - 1)^2 + 1, or never."""

    def square(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        ones = carry[0].astype(jnp.float32)
        return matmul(ones, ones) > 0, carry[1] - 1

    start = pattern, jnp.array(((len(pattern) - 1) ** 2).bit_length())
    power, _ = control.while_loop(lambda c: (c[0] != kept).any() & (c[1] > 0), square, start)
    return (power == kept).all()
