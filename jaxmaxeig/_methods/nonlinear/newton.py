"""Algorithm 2 for a nonlinear map: a shifted solve with the Jacobian, and then the ratios.

The solve is taken in log v, where it is Newton's step towards equal ratios. For a maximum over
choices that is policy iteration. As in the paper, the shift comes from the bracket and closes with
it. Unlike there, a step may widen the bracket: search.py keeps the best, and says when to go back.
"""

import jax.numpy as jnp

from ..._core import Options, Solution, iterate
from ..._problem.nonlinear import MapProblem
from .jacobian import solve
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
