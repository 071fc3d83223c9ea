"""The certificate for a paper's algorithm. It takes no part in `steps` or `history`."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from ..._core import Options, Solution, Status
from ..._core.arrays import where
from ..._problem import Problem
from ..auto.route import RESCUE, Auto, follow
from ..certificate import Candidate, certify
from .vector import Vector


def check(
    problem: Problem, solution: Solution, options: Options, v: Vector, z: Array, stopped: Array
) -> Solution:
    """Where the last iterate does not bracket itself, find the root from it and compare with z.

    A member that ran out of steps gets no more, only the bracket of that iterate.
    """
    rounding = problem.rounding
    if v.ratios is not None:
        bounds, flow = v.ratios.bounds, problem.rates.scaled(v.h).row_sums()
        sharp = bounds.width <= 256 * rounding.noise * abs(bounds.upper)
        closed = stopped & (sharp | options.satisfied(bounds.lower, bounds.upper))
        certified = certify(problem, solution, options, Candidate(v.h, flow, bounds, 0, closed))
        solution = where(problem.signed, solution, certified)
    budget = replace(options, max_steps=Auto._max_steps)
    spent = jnp.where(stopped | problem.signed, 0, budget.max_steps).astype(solution.steps.dtype)
    found = follow(RESCUE, problem, solution.restarted(spent), budget)
    found = replace(found, steps=solution.steps, history=solution.history)
    noise = 256 * rounding.noise * problem.max(abs(problem.diagonal))
    tolerance = rounding.eps**0.5 * abs(found.value) + noise + found.upper - found.lower
    near = abs(z - found.value) <= tolerance
    near |= options.satisfied(*jnp.sort(jnp.stack([z.real, found.value.real]), 0))
    wrong = jnp.where(z.real < found.lower, Status.NOT_MAXIMAL, Status.STALLED)
    status = jnp.where(stopped, jnp.where(near, Status.OK, wrong), Status.MAX_STEPS)
    return found.update(solution.pending & found.ok, status=status)
