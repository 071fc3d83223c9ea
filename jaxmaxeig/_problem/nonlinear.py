"""A map f in the place of a matrix. It preserves order, and f(cv) = c f(v) for c > 0."""

import jax
from jax import Array

from .._plumbing import pytree
from .problem import Problem
from .rates import Rates


class Map(Rates):
    """`matvec` is f. It `factorises` if its Jacobian does."""

    def jacobian(self, v: Array) -> Problem:
        """J at v. It is nonnegative, and Jv = f(v)."""
        raise NotImplementedError


@pytree
class MapProblem(Problem):
    """Its diagonal is zero."""

    rates: Map

    def f(self, v: Array) -> Array:
        return self.rates.matvec(v)

    def has_jacobian(self, v: Array) -> Array:
        """Whether JAX finds it. A root of zero or a `stop_gradient` in f can prevent that."""
        image, slope = jax.jvp(self.f, (v,), (v,))
        return self.all(abs(slope - image) <= self.rounding.eps**0.5 * image)
