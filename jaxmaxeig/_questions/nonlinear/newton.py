"""Algorithm 2 for a nonlinear map: a shifted solve with the Jacobian, and then the ratios.

The solve is taken in log v, where it is Newton's step towards equal ratios. For a maximum over
choices that is policy iteration. As in the paper, the shift comes from the bracket and closes with
it. Unlike there, a step may widen the bracket: search.py keeps the best, and says when to go back.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..._core import Options, Solution, iterate
from ..._numerics.krylov import bicgstab
from ..._problem import PivotRule
from .map import MapProblem
from .ratios import Iterate, averaged, centred
from .search import Search


def newton(problem: MapProblem, solution: Solution, options: Options) -> Solution:
    def step(search: Search) -> Search:
        now = search.now
        shift = jnp.maximum(now.width / search.reach, 2 * now.resolution)
        x = solve(problem, now.v, shift, jnp.log(now.ratios / now.most), tolerance=1e-3)
        w = now.v * jnp.exp(x)

        falls_back = search.is_lost | jnp.isnan(x[0]) | ~problem.has_jacobian(now.v)
        w = jnp.where(falls_back, search.best.v, w)
        v = averaged(problem, w, search.smoothing)
        return search.after(Iterate.at(problem, v), falls_back, options)

    first = Iterate.at(problem, centred(solution.vector.rounded()))
    search, solution = iterate(step, Search.starting(first), solution, options)
    return search.concluded(solution, options)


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
