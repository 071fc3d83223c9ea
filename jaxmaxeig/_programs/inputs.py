"""From the caller's arguments to a `Problem`, and from its result back, for one member."""

import functools
from dataclasses import replace
from typing import Any

import jax
from jax import Array

from .._core import Eigenpair, History, Options
from .._forms.matrix import Matrix
from .._plumbing import pytree, static, stop_gradient, xp
from .._plumbing.control import varying
from .._problem import Problem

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
        return varying((problem, options))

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
