"""Condition (1) of the paper: whether all high powers of a matrix are positive."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core import PENDING, Options
from .._forms.convert import wrapped
from .._forms.dense import Dense
from .._input.checks import check_allocation
from .._jax import control
from .._jax.batching import over_leading_axes
from .._jax.devices import beside_its_arguments
from .._jax.host import is_eager, on_device
from .._jax.programs import compiled, jit
from .._numerics.products import matmul
from .._perron.route import prepared, unsolved
from .._perron.signed import limit_of_powers
from .._problem import Problem
from .._programs.buckets import in_blocks, padded
from .._programs.question import Inputs, Ranks


@beside_its_arguments
def is_eventually_positive(A: Any) -> Array:
    """Whether A^k > 0 for all large k, which is the paper's condition (1); Re A^k, if complex.

    A nonnegative matrix is judged exactly, by its pattern. Any other is squared, with scaling,
    until its powers settle; False then means that positivity could not be established. Every
    form is made dense for this.

    Args:
        A: A matrix of shape (..., n, n), as for `max_eig`. It may be complex.

    Returns:
        A boolean array of shape (...).

    See Also:
        `max_eig`, which runs this test on a matrix with negative or complex entries.

    Examples:
        >>> bool(is_eventually_positive([[-1, 8, -1], [8, 8, 8], [-1, 8, 8]]))
        True
    """
    matrix = wrapped(A)
    check_allocation("the dense matrix", matrix.shape, matrix.dtype)
    given = Inputs(lax.stop_gradient(matrix._as_leaves()), None, Options())
    if not is_eager(given):
        return _jitted_positivity(given.ranks, given)
    given = padded(given)
    test = compiled(_positivity, given.size, 1)
    return on_device(in_blocks(test, given, given.ranks))


def _positivity(ranks: Ranks, given: Inputs) -> Array:
    def one(member: Inputs) -> Array:
        array = member.matrix._dense()
        problem = prepared(replace(Dense(array)._problem(array.dtype), mask=member.mask))
        return has_positive_powers(problem, array, member.options)

    return over_leading_axes(one, given, ranks)


_jitted_positivity = jit(_positivity, static=1)


def has_positive_powers(problem: Problem, array: Array, options: Options) -> Array:
    """For one member, whose entries are also given as a dense `array`."""
    kept = problem.states & problem.states[:, None]
    array = jnp.where(kept, array, 0)
    nonnegative = ((array.real >= 0) & (array.imag == 0)).all()
    start = replace(unsolved(problem, options), status=PENDING * ~nonnegative)
    shift = jnp.zeros((), array.real.dtype)
    limit, _ = limit_of_powers(problem, array, shift, start, options)
    return problem.finite & jnp.where(nonnegative, _is_primitive(array != 0, kept), limit.positive)


class _Power(NamedTuple):
    pattern: Array
    squarings_left: Array


def _is_primitive(pattern: Array, kept: Array) -> Array:
    """By Wielandt's bound, a power is positive by k = (n - 1)^2 + 1, or never."""

    def going(power: _Power) -> Array:
        return (power.pattern != kept).any() & (power.squarings_left > 0)

    def square(power: _Power) -> _Power:
        ones = power.pattern.astype(jnp.float32)
        return _Power(matmul(ones, ones) > 0, power.squarings_left - 1)

    start = _Power(pattern, jnp.array(((len(pattern) - 1) ** 2).bit_length()))
    return (control.while_loop(going, square, start).pattern == kept).all()
