"""Condition (1) of the paper."""

from dataclasses import replace
from typing import Any

from jax import Array, lax

from .._core import Options
from .._forms.convert import wrapped
from .._forms.dense import Dense
from .._input.checks import check_allocation
from .._methods.pipeline import prepared
from .._methods.positivity import has_positive_powers
from .._plumbing.batching import over_leading_axes
from .._plumbing.host import is_eager, on_device
from .._plumbing.placement import beside_its_arguments
from .._plumbing.programs import jit
from .._programs.buckets import in_blocks, padded
from .._programs.compiler import compiled
from .._programs.inputs import Inputs, Ranks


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
        return has_positive_powers(problem, array, member.options)

    return over_leading_axes(one, given, ranks)


_jitted_positivity = jit(_positivity, static=1)
