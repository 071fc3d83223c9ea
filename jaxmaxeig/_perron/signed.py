"""Section 3: real matrices with negative off-diagonal entries, and complex ones.

Condition (1) holds exactly when the powers of A, scaled, tend to a positive matrix of rank one.
Repeated squaring tests that without overflow, and the limit holds both eigenvectors.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core import PENDING, History, Options, Solution, Status, iterate
from .._jax import pytree
from .._numerics import Wide
from .._numerics.arrays import diagonal_matrix, diagonal_of, transpose
from .._numerics.products import matmul, matvec
from .._problem import Problem
from .condition import without_vectors


@pytree
class _Powers:
    """A^k over its largest entry, for k = 2^count."""

    matrix: Array
    power: Array
    count: Array
    rank_one: Array
    done: Array

    @property
    def report(self) -> History:
        unknown = jnp.full_like(self.count, jnp.inf)
        estimate = _flat(self.matrix * transpose(self.power)).sum(0) / _trace(self.power)
        return History(estimate, 0 * self.count, -unknown, unknown)


def _flat(matrix: Array) -> Array:
    return matrix.reshape(-1, *matrix.shape[2:])


def _trace(matrix: Array) -> Array:
    return diagonal_of(matrix).sum(0)


class Limit(NamedTuple):
    """The scaled powers tend to v u', whose real part may be `positive`. `image` is A v."""

    v: Array
    u: Array
    image: Array
    value: Array
    positive: Array


def limit_of_powers(
    problem: Problem, matrix: Array, shift: Array, solution: Solution, options: Options
) -> tuple[Limit, Solution]:
    """Those of matrix + shift."""

    def square(old: _Powers) -> _Powers:
        base = old.power / _flat(abs(old.power)).max(0)
        power = matmul(base, base)
        error = abs(power - _trace(base) * base)
        rank_one = _flat(error <= problem.rounding.eight_digits * abs(power)).min(0)
        # Beyond this power, rounding alone would part eigenvalues of equal modulus.
        exhausted = old.count > -0.75 * math.log2(problem.rounding.eps)
        return _Powers(matrix, power, old.count + 1, rank_one, rank_one | exhausted)

    shifted = matrix + diagonal_matrix(problem.masked(shift * problem.ones))
    no = jnp.zeros_like(solution.pending)
    end, solution = iterate(square, _Powers(matrix, shifted, 0 * shift, no, no), solution, options)
    limit = end.power / _trace(end.power)
    positive = (limit.real > 0) | ~(problem.states[None] & problem.states[:, None])
    v, u = limit.sum(1), limit.sum(0)
    u = u / (u * v).sum(0)
    image = matvec(matrix, v)
    value = (u * image).sum(0)
    # Until the powers have settled, the phase of the eigenvalue must not turn them negative.
    turn = abs(value.imag) * 2**end.count if problem.complex else 0
    steady = turn < 2 * (value.real + shift)
    return Limit(v, u, image, value, end.rank_one & _flat(positive).min(0) & steady), solution


def is_signed(problem: Problem, solution: Solution) -> Array:
    return solution.status == Status.NO_PERRON


def signed(problem: Problem, solution: Solution, options: Options) -> Solution:
    solution = solution.update(is_signed(problem, solution), status=PENDING)
    pending, diagonal = solution.pending, problem.diagonal
    matrix = problem.rates.dense() + diagonal_matrix(diagonal)
    # A shift changes no eigenvector, and brings in the matrices with a negative diagonal.
    shift = 2 * jnp.maximum(-problem.min(diagonal.real), 0)
    before = solution.steps
    limit, solution = limit_of_powers(problem, matrix, shift, solution, options)
    v, u, image, value, established = limit

    rounding = problem.rounding
    terms = matvec(abs(matrix), abs(v)) + problem.summed * abs(v)
    error = (rounding.row + problem.size * rounding.eps) * terms
    if problem.complex:
        # The first-order bound, doubled: the ratios of Proposition 13 do not close on the root.
        radius = 2 * (abs(u) * (abs(image - value * v) + 2 * error)).sum(0)
        lower, upper = value.real - radius, value.real + radius
    else:
        # The root is the mean of the ratios with the weights u v > 0.
        lower, upper = problem.min((image - error) / v), problem.max((image + error) / v)
        # It is also the mean of the row sums with the weights u, and a generator's are exact.
        least, most = problem.more_accurate((lower, upper), problem.exact_bounds())
        lower, upper = jnp.maximum(lower, least), jnp.minimum(upper, most)
        value = problem.more_accurate(value, (u * problem.stored).sum(0) / u.sum(0))
        value = jnp.clip(value, lower, upper)

    narrow = upper - lower <= rounding.tolerance * (abs(value) + abs(u * v * problem.stored).sum(0))
    status = jnp.where(narrow | options.satisfied(lower, upper), Status.OK, Status.STALLED)
    status = jnp.where(established, status, solution.failure(options, Status.NO_PERRON))
    found = dict(value=value, lower=lower, upper=upper, vector=Wide.of(v))
    if options.left:
        found["left"] = Wide.of(u)
    solution = solution.update(pending & established, forward_error=0, **found)
    solution = solution.update(pending, status=status)
    # Each squaring doubles the error, and some sixteen powers have passed for each time constant.
    forward_error = rounding.eps * jnp.exp2((solution.steps - before - 4).astype(lower.dtype))
    return without_vectors(
        solution, pending & solution.ok & (forward_error > rounding.vector_tolerance)
    )
