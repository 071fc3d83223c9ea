"""The certificate for a paper's algorithm. It takes no part in `steps` or `history`."""

import functools
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from .._core import Options, Solution, Status
from .._numerics.arrays import where
from .._perron.auto import RESCUE, Auto
from .._perron.route import Stage
from .._problem import Problem
from .vector import Vector


def certified(
    problem: Problem, solution: Solution, options: Options, v: Vector, z: Array, stopped: Array
) -> Solution:
    """Answer the members whose last iterate brackets itself.

    The others are left to `CHECK`, with z as their value, or with NaN if they ran out of steps.
    """
    if v.ratios is not None:
        bounds = v.ratios.bounds
        lower, upper, tolerance = problem.bracket(problem.rates.scaled(v.h).row_sums())
        size = abs(bounds.middle)
        accurate = bounds.width <= 256 * problem.rounding.attainable * size
        narrow = accurate & bounds.are_trusted(size, problem.rounding)
        narrow &= (upper - lower <= tolerance * size) & (size < jnp.inf)
        found = solution.update(
            solution.pending, vector=v.h, backward_error=problem.backward_error(bounds)
        )
        found = found.update(solution.pending & (lower <= upper), lower=lower, upper=upper)
        good = stopped & (lower <= upper) & (narrow | options.satisfied(lower, upper))
        found = found.answer(good, value=jnp.clip(bounds.middle, lower, upper))
        solution = where(problem.signed, solution, found)
    z = jnp.where(stopped, jnp.where(jnp.isnan(z), jnp.inf, z), jnp.nan)
    solution = solution.update(solution.pending, value=z)
    return solution.update(solution.pending & problem.signed, status=Status.NO_PERRON)


def _compared(stage: Stage, problem: Problem, solution: Solution, options: Options) -> Solution:
    """Find the root from the last iterate, and compare it with z.

    A member that ran out of steps gets no more, only the bracket of that iterate.
    """
    rounding = problem.rounding
    z = solution.value
    stopped = ~jnp.isnan(solution.value)
    budget = replace(options, max_steps=Auto._max_steps)
    spent = jnp.where(stopped | problem.signed, 0, budget.max_steps).astype(solution.steps.dtype)
    found = stage.run(problem, solution.restarted(spent), budget)
    found = replace(found, steps=solution.steps, history=solution.history)
    attainable = 256 * rounding.attainable * problem.max(abs(problem.diagonal))
    tolerance = rounding.eight_digits * abs(found.value) + attainable + found.upper - found.lower
    near = abs(z - found.value) <= tolerance
    near |= options.satisfied(*jnp.sort(jnp.stack([z.real, found.value.real]), 0))
    wrong = jnp.where(z.real < found.lower, Status.NOT_MAXIMAL, Status.STALLED)
    status = jnp.where(stopped, jnp.where(near, Status.OK, wrong), Status.MAX_STEPS)
    return found.update(stage.takes(problem, solution) & found.ok, status=status)


CHECK = tuple(s._replace(run=functools.partial(_compared, s)) for s in RESCUE[:-1])
CHECK += RESCUE[-1:]
