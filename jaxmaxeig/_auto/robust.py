"""The stage that answers for any finite matrix with nonnegative off-diagonal entries.

The search only proposes vectors. The bracket comes from them and the caller's own matrix.
"""

from __future__ import annotations

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from .._forms.base import Balance
from .._iteration import Solution, iterate
from .._options import Options
from .._problem import Problem, largest_of
from .._status import Status
from .._wide import Wide, where
from .search import Search, search_step
from .shifted import Shifted


def robust(problem: Problem, solution: Solution, options: Options) -> Solution:
    matrix = Shifted.of(problem)
    start = Search.start(matrix, solution)
    end, solution = iterate(lambda old: search_step(matrix, options, old), start, solution, options)

    bracket = _generator_bracket if problem.generator else _plain_bracket
    offsets, unit, narrow = bracket(matrix, end)
    exact = Wide.of(offsets).scaled_by(unit) + Wide.of(matrix.origin)
    lower, value, upper = exact.rounded()
    # Round outward, also at both ends of the float range.
    positive, negative = exact.m[0] > 0, exact.m[2] < 0
    slip, most = 4 * problem.eps * abs(matrix.origin), jnp.finfo(value.dtype).max
    lower = jnp.minimum(lower - slip, jnp.where(exact.m[0] < 0, -problem.tiny, most))
    upper = jnp.maximum(upper + slip, jnp.where(exact.m[2] > 0, problem.tiny, -most))

    answered = end.done & (narrow | options.satisfied(lower, upper))
    failure = jnp.where(solution.steps >= options.max_steps, Status.MAX_STEPS, Status.STALLED)
    status = jnp.where((positive | negative) & (value == 0), Status.UNDERFLOW, Status.OK)
    status = jnp.where(answered, jnp.where(jnp.isinf(value), Status.OVERFLOW, status), failure)
    solution = solution.update(
        solution.pending,
        status=status,
        value=value,
        lower=jnp.fmax(lower, solution.lower),
        upper=jnp.fmin(upper, solution.upper),
        vector=where(answered, end.iterates.vectors[:, 1], end.iterates.vectors[:, 0]),
    )
    return (
        solution
        if solution.cover is None
        else replace(solution, cover=matrix.cover(end.marks.solved, end.iterates))
    )


def _unbounded(problem: Problem, bound: Array) -> Array:
    """`in_unit` saturates, and a saturated bound is none."""
    return jnp.where(bound < problem.reach**-2, bound, jnp.inf)


def _generator_bracket(matrix: Shifted, end: Search) -> tuple[Array, Array, Array]:
    """Collatz-Wielandt for the inverse of origin I - A, whose solve never subtracts.

    Returns lower, value and upper as offsets from the origin, their unit, and if they are close.
    """
    problem = matrix.problem
    vectors, unit = end.iterates.vectors, problem.min(end.iterates.rates.e[:, 0])
    rates = end.iterates.rates.in_unit(unit)
    slow = problem.min(rates[:, 0]) * (1 - problem.solve_rounding)
    fast = largest_of(rates[:, 1], vectors[:, 1] > 0) * (1 + problem.solve_rounding)
    fast = jnp.where(fast > 0, _unbounded(problem, fast), jnp.inf)
    offsets = -jnp.stack([fast, jnp.clip(-end.marks.ceiling.in_unit(unit), slow, fast), slow])
    # What is left of the infinitesimal is exactly zero.
    zero = (unit < Wide.infinitesimal(slow.dtype, 0.5).e) & (offsets > -jnp.inf)
    return jnp.where(zero, 0, offsets), unit, fast - slow <= problem.narrow * slow


def _plain_bracket(matrix: Shifted, end: Search) -> tuple[Array, Array, Array]:
    """Collatz-Wielandt for A, which holds for any vectors; it returns the same as above.

    A row with a large diagonal has a large rounding error even if the root hardly depends on
    it. Solving once with the diagonal lowered, and once with it raised, leaves room for that.
    """
    problem, unit = matrix.problem, end.marks.solved.e
    _, ceiling, _, solved, scale, _ = end.stacked.in_unit(unit)
    room, v = 8 * problem.row_rounding, end.iterates.vectors[:, 0]

    def bound(side: Array) -> Array:
        """For side = 1 the upper bound, and for side = -1 minus the lower one."""
        t = Wide.of(solved + (1 + side) * room * scale).scaled_by(unit)
        diagonal = problem.only((matrix.gap + t) * (1 - side * room), 1)
        rhs = where(end.source | (side > 0), v)
        x, pivots = matrix.rates.solve(Balance.of_diagonal(diagonal), rhs[:, None])
        fallback = where(side > 0, v, end.iterates.vectors[:, 1])
        w = where(end.done & problem.all(pivots > 0), x[:, 0], fallback)
        slip = side * problem.row_rounding
        ratios = matrix.rates.matvec(w) / w * (1 + slip) - matrix.gap * (1 - slip)
        worst = largest_of(side * ratios.in_unit(unit), (w > 0) & problem.states)
        return _unbounded(problem, worst)

    below, upper = lax.map(bound, jnp.array([-1, 1], ceiling.dtype))
    lower, resolution = jnp.maximum(-below, 0), matrix.resolution.in_unit(unit)
    # Flushing to zero must not lower an upper bound.
    upper = jnp.maximum(upper, problem.tiny)
    value = jnp.clip(jnp.where(ceiling > 16 * resolution, ceiling, 0), lower, upper)
    size = value + Wide.of(problem.max(abs(problem.own))).in_unit(unit)
    return (
        jnp.stack([lower, value, upper]),
        unit,
        upper - lower <= problem.narrow * size + 64 * resolution,
    )
