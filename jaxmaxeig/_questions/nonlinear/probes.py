"""The bracket rests on the caller's word about f. These tests can refute it, but not prove it."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from ..._core import Options, Solution, Status
from ..._core.status import first_of
from ..._numerics.arrays import scattered
from .map import MapProblem
from .ratios import at_scales, centred, is_inhomogeneous

SCALES = 1, 1.3e-3, 0.7e3
SUBSETS = 16


def probed(problem: MapProblem, solution: Solution, options: Options) -> Solution:
    """With the status of a map that is seen to break its promise, at the start or at the end."""
    assert options.v0 is not None
    start = centred(options.v0)
    end = solution.vector.rounded()
    falls, undefined = lax.map(lambda v: _when_raised(problem, v), jnp.stack([start, end]))
    disordered = falls.any(0) | _has_negative_slope(problem, end)
    status = first_of(
        (_has_status(solution, Status.BAD_START), Status.BAD_START),
        (_depends_on_scale(problem, start), Status.NOT_HOMOGENEOUS),
        (disordered, Status.NOT_MONOTONE),
        (_has_status(solution, Status.NOT_HOMOGENEOUS), Status.NOT_HOMOGENEOUS),
        (solution.lower > solution.upper, Status.NOT_MONOTONE),
        (undefined[0], Status.NOT_FINITE),
        otherwise=solution.status,
    )
    solution = replace(solution, status=status)
    broken = _has_status(solution, Status.NOT_FINITE, Status.NOT_HOMOGENEOUS, Status.NOT_MONOTONE)
    return solution.update(broken, lower=-jnp.inf, upper=jnp.inf)


def _has_status(solution: Solution, *statuses: Status) -> Array:
    return jnp.isin(solution.status, jnp.array(statuses, jnp.int32))


def _depends_on_scale(problem: MapProblem, v: Array) -> Array:
    _, change = at_scales(problem, v, SCALES)
    # A high power may leave the float range at another scale.
    in_range = jnp.isfinite(change) & (change != 1)
    return (in_range & is_inhomogeneous(change)).any((0, 1))


def _when_raised(problem: MapProblem, v: Array) -> tuple[Array, Array]:
    """Whether f falls, and whether it is NaN, if some entries of v rise.

    They are random subsets, from half of the states down to about one.
    """
    image = problem.f(v)
    tolerance = problem.rounding.eight_digits
    chances = jnp.geomspace(0.5, 0.5 / problem.n, SUBSETS, dtype=v.dtype)
    draws = scattered(problem.n, SUBSETS, v).swapaxes(0, 1)

    def probe(subset: tuple[Array, Array]) -> tuple[Array, Array]:
        draw, chance = subset
        raised = problem.f(jnp.where(draw < chance, 4 * v, v))
        falls = (raised < (1 - tolerance) * image) & (raised != 0)
        return falls.any(0), jnp.isnan(raised).any(0)

    falls, undefined = lax.map(probe, (draws, chances))
    return falls.any(0), undefined.any(0)


def _has_negative_slope(problem: MapProblem, v: Array) -> Array | bool:
    """A dense Jacobian shows even one such entry."""
    if not problem.rates.factorises:
        return False
    J = problem.rates.jacobian(v)
    least = -(problem.rounding.eight_digits) * problem.f(v)
    negative = J.rates.apply(lambda r: jnp.minimum(r, 0)).matvec(v) + jnp.minimum(J.diagonal, 0) * v
    return (negative < least).any(0) & problem.has_jacobian(v)
