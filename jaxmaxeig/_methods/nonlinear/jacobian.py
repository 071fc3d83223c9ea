"""Solves with the Jacobian J of f at v, after the H-transform by v.

P = diag(f(v))^-1 J diag(v) is the Jacobian of log f by log v. It is a Markov chain, as Jv = f(v).
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..._arithmetic.krylov import bicgstab
from ..._problem import PivotRule
from ..._problem.nonlinear import MapProblem


def solve(problem: MapProblem, v: Array, shift: Array, b: Array, tolerance: float) -> Array:
    """x with (shift + I - P) x = b, up to a constant, which centres it.

    If J can only be multiplied by, the residual is at most `tolerance` times b, or else x is NaN.
    """
    b = b - problem.sum(b) / problem.n
    image, J = jax.linearize(problem.f, v)
    if problem.rates.factorises:
        P = problem.rates.jacobian(v).rates.map(lambda i, j, r: r * j / i, image, v)
        return _centred(P.factor(PivotRule.of_slack(shift * problem.ones)).solve(b))

    def product(x: Array) -> Array:
        # The mean moves the least eigenvalue, whose vector is constant, out of the way.
        return (1 + shift) * x - J(v * x) / image + problem.sum(x) / problem.n

    size = problem.max(abs(b))
    x, solved = bicgstab(product, b / size, lambda _, rest: problem.max(abs(rest)) <= tolerance)
    return jnp.where(solved, _centred(x) * size, jnp.nan)


def _centred(x: Array) -> Array:
    return x - (x.max(0) + x.min(0)) / 2
