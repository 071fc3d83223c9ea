"""A chain that is never killed has the root 0 and a constant vector, so nothing is iterated."""

import dataclasses

import jax.numpy as jnp

from ..._core import Options, Solution
from ..._numerics import Wide
from ..._perron.auto import IF_IT_FILLS, SIGNED
from ..._perron.distribution import stationary_of
from ..._perron.left import LEFT_IN_WIDE
from ..._perron.products.route import BY_PRODUCTS
from ..._perron.round_off import despite_round_off
from ..._perron.route import Method, Route, Stage, factorises
from ..._problem import Problem


def _constant(problem: Problem, solution: Solution, options: Options) -> Solution:
    zero = jnp.zeros_like(solution.value)
    found = dict(
        value=zero, lower=zero, upper=zero, vector=Wide.of(problem.ones), forward_error=zero
    )
    return solution.answer(solution.pending, **found)


def _distribution(problem: Problem, solution: Solution, options: Options) -> Solution:
    pi = stationary_of(problem, problem.rates, solution.pending)
    left, good = pi.left_vector(problem, Wide.of(problem.ones))
    found = solution.update(solution.pending & good, left=problem.masked(left))
    return _constant(problem, found, options)


ROUTE = (
    IF_IT_FILLS,
    Stage(_distribution, factorises),
    despite_round_off(*BY_PRODUCTS),
    despite_round_off(Stage(_constant, factorises, always=True), LEFT_IN_WIDE),
    SIGNED,
)


@dataclasses.dataclass(frozen=True)
class Stationary(Method):
    """What is left of `Auto` for a `Generator` that is seen to have no killing."""

    def _route(self) -> Route:
        return ROUTE
