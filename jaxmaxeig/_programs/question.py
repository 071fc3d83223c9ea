"""What a program is asked: a `Question`, and the caller's `Inputs` for it."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
from jax import Array

from .._core import Eigenpair, History, Options, Result
from .._derivatives.rule import models_of, triple_of
from .._forms.matrix import Matrix
from .._jax import pytree, static, stop_gradient, xp
from .._jax.chunks import Shareable
from .._jax.control import varying
from .._perron.route import Route, chunk_size, result_of, unsolved
from .._problem import Point, Problem


class Question(NamedTuple):
    """The `route` takes each member from the `start` to its status and solution, which `result`
    reports. `point` has what derivatives need of it, and `models` makes the result a function of
    the problem.

    NumPy takes the members `one_at_a_time`, or all together.

    Equal questions share their programs.
    """

    route: Route
    result: Callable[[Any, Any, Options], Result] = result_of
    point: Callable[[Any, Any], Point] = triple_of
    models: Callable[[Any, Any, Any], Result] = models_of
    start: Callable[[Any, Options], Any] = unsolved
    chunk_size: Callable[[Any], int] = chunk_size
    one_at_a_time: bool = False


# For each leaf of the inputs, its ndim in one member.
Ranks = tuple[int, ...]


@pytree
class Inputs:
    """Any leaf may have leading batch axes. `options` has the caller's signs and order."""

    matrix: Matrix
    mask: Any
    options: Options
    nonnegative: bool = static(default=False)
    irreducible: bool = static(default=False)

    @functools.cached_property
    def leaves(self) -> list[Any]:
        return jax.tree.leaves(self)

    @property
    def size(self) -> int:
        """How many numbers a solve goes through. An `Operator` may hold none at all."""
        return max(sum(x.size for x in self.leaves), self.matrix._work)

    @functools.cached_property
    def ranks(self) -> Ranks:
        given = self.options
        rest = (
            (self.mask, 1),
            (given.rtol, 0),
            (given.atol, 0),
            (given.v0, 1),
            (given.z0, 0),
            (given.u0, 1),
        )
        leaves = jax.tree.leaves(self.matrix._member_ranks())
        return (*leaves, *(rank for x, rank in rest if x is not None))

    def inward(self) -> tuple[Problem, Options]:
        matrix, given = self.matrix, self.options
        problem = matrix._problem(matrix.dtype)
        dtype = problem.stored.dtype

        def real(x: Any) -> Any:
            return jax.tree.map(lambda a: xp.real(a).astype(xp.finfo(dtype).dtype), x)

        v0 = matrix._inward(given.v0)
        v0 = v0.astype(dtype) if v0 is not None and problem.complex else real(v0)
        z0 = real(-given.z0 if given.z0 is not None and given.decay else given.z0)
        options = replace(given, rtol=real(given.rtol), atol=real(given.atol), v0=v0, z0=z0)
        options = replace(options, u0=real(matrix._inward(given.u0)))
        seen: Any = dict(nonnegative=self.nonnegative, irreducible=self.irreducible)
        problem = replace(problem, mask=matrix._inward(self.mask), **seen)
        # A caller's function was traced for the types that its arguments have now.
        return varying((problem, options), keep=Shareable)

    def outward(self, result: Any) -> Any:
        vectors = self.matrix._outward({name: getattr(result, name) for name in result._by_state})
        result = replace(result, **vectors)
        return _negated(result) if self.options.decay else result


def _negated(result: Eigenpair) -> Eigenpair:
    def minus(x: Array) -> Array:
        # A zero rate should not print as -0.
        return xp.where(x == 0, stop_gradient(abs(x) + x) - x, -x)

    history = result.history
    if history is not None:
        swapped = history.estimate, history.shift, history.upper, history.lower
        history = History(*map(minus, swapped))
    value, lower, upper = map(minus, (result.value, result.upper, result.lower))
    return replace(result, value=value, lower=lower, upper=upper, history=history)
