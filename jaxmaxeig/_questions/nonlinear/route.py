"""The question f(v) = λv.

Its answer is also the maximal pair of the Jacobian J at v. So the stages for a matrix say whether
v has its digits and find the left vector, and the rules for a matrix give the derivatives.
"""

from dataclasses import replace
from functools import partial
from typing import Any

from jax import Array

from ..._core import Options, Solution, Status
from ..._jax import control
from ..._numerics import Wide
from ..._numerics.arrays import scattered, where
from ..._perron.condition import CONDITION, MARGIN, without_vectors
from ..._perron.left import LEFT_IN_FLOATS, LEFT_IN_WIDE
from ..._perron.products.route import left_by_products
from ..._perron.route import Run, Stage, is_unverified, lacks_left, only_multiplies, unsolved
from ..._problem import Eigentriple
from ..._programs.question import Question
from .derivatives import models_of
from .map import MapProblem
from .newton import newton, solve
from .probes import probed
from .ratios import averaged
from .search import SMOOTHING


def _start(problem: MapProblem, options: Options) -> Solution:
    assert options.v0 is not None
    solution = unsolved(problem, options)
    solution = solution.update(solution.pending, vector=Wide.of(options.v0))
    return solution.update(~problem.all(options.v0 > 0), status=Status.BAD_START)


def _solved(problem: MapProblem, solution: Solution, options: Options) -> Solution:
    return probed(problem, newton(problem, solution, options), options)


def _vector(solution: Solution) -> Array:
    """At the scale at which f was called."""
    return solution.vector.rounded()


def _for_the_jacobian(stage: Stage) -> Stage:
    return stage._replace(run=partial(_on_the_jacobian, stage.run))


def _on_the_jacobian(run: Run, problem: MapProblem, solution: Solution, options: Options) -> Any:
    v = _vector(solution)
    found = run(problem.rates.jacobian(v), solution, options)
    return where(solution.ok & problem.has_jacobian(v), found, solution)


def _by_a_probe(problem: MapProblem, solution: Solution, options: Options) -> Solution:
    """How far a random error of the size of the rounding moves log v."""
    error = problem.rounding.eps * solution.backward_error / solution.value
    tolerance = scattered(problem.n, 1, problem.stored)[:, 0] * problem.ones
    x = solve(problem, _vector(solution), error, tolerance, 0.03 / problem.n**0.5)
    forward_error = MARGIN * error * (problem.max(x) - problem.min(x))
    return solution.update(problem.has_jacobian(_vector(solution)), forward_error=forward_error)


def _by_another_start(problem: MapProblem, solution: Solution, options: Options) -> Solution:
    """With no help from the Jacobian, v stands only if averaged steps lead back to it."""
    v = _vector(solution)
    unverified = is_unverified(problem, solution)
    asked = (solution.upper - solution.lower) / solution.value

    def is_apart(w: Array) -> Array:
        distance = problem.max(w / v) / problem.min(w / v) - 1
        return unverified & ~(distance <= problem.rounding.vector_tolerance + 100 * asked)

    start = v * (1 + scattered(problem.n, 1, v)[:, 0]), 0 * solution.steps
    w, _ = control.while_each(
        lambda at: is_apart(at[0]) & (at[1] < max(options.max_steps, 100)),
        lambda at: (averaged(problem, at[0], 0 * at[1] + SMOOTHING), at[1] + 1),
        start,
    )
    return without_vectors(solution.update(unverified, forward_error=0), is_apart(w))


def _point(problem: MapProblem, solution: Solution) -> Eigentriple:
    triple = Eigentriple.of(problem, solution)
    smooth = problem.has_jacobian(_vector(solution)) & ~triple.tied
    return replace(triple, valid=triple.valid & smooth)


NONLINEAR = Question(
    route=(
        Stage(_solved, always=True),
        _for_the_jacobian(LEFT_IN_FLOATS),
        _for_the_jacobian(LEFT_IN_WIDE),
        _for_the_jacobian(Stage(left_by_products, only_multiplies, lacks_left)),
        _for_the_jacobian(CONDITION._replace(costly=False)),
        Stage(_by_a_probe, only_multiplies, is_unverified),
        Stage(_by_another_start, takes=is_unverified),
    ),
    point=_point,
    models=models_of,
    start=_start,
)
