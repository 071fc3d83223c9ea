"""Section 3: real matrices with negative off-diagonal entries, and complex ones.

Condition (1) holds exactly when the powers of A, scaled, tend to a positive matrix of rank one.
Repeated squaring tests that without overflow, and the limit holds both eigenvectors.
"""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array

from .._arithmetic import matmul, matvec, transpose
from .._forms.dense import identity
from .._iteration import Solution, iterate
from .._options import Options
from .._problem import Problem
from .._result import History
from .._status import Status
from .._tree import pytree
from .._wide import Number, Wide

# A structured form with negative entries is made dense up to this size.
DENSE_LIMIT = 512


@pytree
class _Powers:
    """A^k over its largest entry, for k = 2^count."""

    matrix: Array
    power: Array
    count: Array
    rank_one: Array
    done: Array

    @property
    def estimate(self) -> Array:
        return _flat(self.matrix * transpose(self.power)).sum(0) / _trace(self.power)

    @property
    def report(self) -> History:
        unknown = jnp.full_like(self.count, jnp.inf)
        return History(self.estimate, 0 * self.count, -unknown, unknown)


def _flat(matrix: Array) -> Array:
    return matrix.reshape(-1, *matrix.shape[2:])


def _trace(matrix: Array) -> Array:
    return _flat(matrix)[:: len(matrix) + 1].sum(0)


def limit_of_powers(
    problem: Problem, matrix: Array, shift: Array, solution: Solution, options: Options
) -> tuple[Array, Array, Solution]:
    """The limit v u' of the powers of matrix + shift, and whether its real part is positive."""

    def square(old: _Powers) -> _Powers:
        base = old.power / _flat(abs(old.power)).max(0)
        power = matmul(base, base)
        error = abs(power - _trace(base) * base)
        rank_one = _flat(error <= problem.eps**0.5 * abs(power)).min(0)
        # Beyond this power, rounding alone would part eigenvalues of equal modulus.
        exhausted = old.count > -0.75 * math.log2(problem.eps)
        return _Powers(matrix, power, old.count + 1, rank_one, rank_one | exhausted)

    shifted = matrix + identity(problem.n, matrix) * problem.only(shift + 0 * problem.own)[:, None]
    no = jnp.zeros_like(solution.pending)
    end, solution = iterate(square, _Powers(matrix, shifted, 0 * shift, no, no), solution, options)
    limit = end.power / _trace(end.power)
    positive = (limit.real > 0) | ~(problem.states[None] & problem.states[:, None])
    # Until the powers have settled, the phase of the eigenvalue must not turn them negative.
    root = end.estimate + shift
    steady = abs(root.imag) * 2**end.count < 2 * root.real
    return limit, end.rank_one & _flat(positive).min(0) & steady, solution


def signed(problem: Problem, solution: Solution, options: Options) -> Solution:
    pending, diagonal = solution.pending, problem.diagonal
    rates = problem.rates.dense()
    matrix = rates + identity(problem.n, rates) * diagonal[:, None]
    # A shift changes no eigenvector, and brings in the matrices with a negative diagonal.
    shift = 2 * jnp.maximum(-problem.min(diagonal.real), 0)
    limit, established, solution = limit_of_powers(problem, matrix, shift, solution, options)

    v, u = limit.sum(1), limit.sum(0)
    u = u / (u * v).sum(0)
    image = matvec(matrix, v)
    value = (u * image).sum(0)
    slip = (problem.row_rounding + problem.n * problem.eps) * matvec(abs(matrix), abs(v))
    vectors: tuple[Number, Number]
    if problem.complex:
        # The first-order bound, doubled: the ratios of Proposition 13 do not close on the root.
        radius = 2 * (abs(u) * (abs(image - value * v) + 2 * slip)).sum(0)
        lower, upper, vectors = value.real - radius, value.real + radius, (v, u)
    else:
        # The root is the mean of the ratios with the weights u v > 0.
        lower, upper = problem.min((image - slip) / v), problem.max((image + slip) / v)
        value, vectors = jnp.clip(value, lower, upper), (Wide.of(v), Wide.of(u))

    narrow = upper - lower <= problem.narrow * (abs(value) + shift)
    status = jnp.where(
        established,
        jnp.where(narrow | options.satisfied(lower, upper), Status.OK, Status.STALLED),
        jnp.where(solution.steps >= options.max_steps, Status.MAX_STEPS, Status.NO_PERRON),
    )
    found = dict(value=value, lower=lower, upper=upper, vector=vectors[0])
    if options.left:
        found["left"] = vectors[1]
    return solution.update(pending & established, **found).update(pending, status=status)
