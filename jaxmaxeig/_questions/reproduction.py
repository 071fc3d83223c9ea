"""R0, by Auto's stages on V^-1 F. Its vector x gives that of F V^-1 as F x.

x is also the vector of F / R0 - V, whose root is 0. That matrix has entries to see, so it yields
the left vector and the derivatives.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._arithmetic import Wide
from .._arithmetic.arrays import full_like, stack, where
from .._core import PENDING, Eigenpair, Options, Solution, Status
from .._derivatives import implicit
from .._derivatives.rule import fields_of, harmless
from .._methods.auto.bisection import bisection
from .._methods.auto.left import LEFT_IN_FLOATS, LEFT_IN_WIDE, lacks_left
from .._methods.auto.noda import noda
from .._methods.auto.route import BY_CLASSES, IN_FLOATS
from .._methods.method import Run, Stage, follow
from .._methods.pipeline import prepared, result_of
from .._plumbing import if_any
from .._plumbing.modes import broadcasting
from .._problem import Eigentriple, Problem, transposed
from .._problem.pencil import NextGeneration, Pencil
from .question import Question, eliminable


def _is_small(pencil: Problem) -> bool:
    """Whether forming V^-1 F costs less than solving with V in every step."""
    return pencil.rates.full and pencil.n <= 256


def _in_floats(pencil: Any, solution: Solution, options: Options) -> Solution:
    minus_V = prepared(pencil.transitions)
    negative = pencil.signed | ~pencil.all(pencil.stored >= 0)
    faults = ~(pencil.finite & minus_V.finite), negative, minus_V.signed
    causes = Status.NOT_FINITE, Status.NEGATIVE_RATE, Status.NOT_M_MATRIX
    status = jnp.select(faults, list(map(int, causes)), PENDING)
    solution = replace(solution, status=status.astype(solution.status.dtype))
    small, large = partial(_written_out, partial(follow, IN_FLOATS)), partial(_solved, noda)
    return _if_in_range(small if _is_small(pencil) else large, pencil, solution, options)


def _by_classes(pencil: Any, solution: Solution, options: Options) -> Solution:
    found = _if_in_range(partial(_written_out, BY_CLASSES.run), pencil, solution, options)
    return where(BY_CLASSES.takes(pencil, solution), found, solution)


def _if_in_range(stage: Run, pencil: Pencil, solution: Solution, options: Options) -> Solution:
    """With these sizes and the root far inside the float range, underflow is harmless."""
    K, limit = NextGeneration.of(pencil), pencil.rounding.safe_min**-0.25
    sizes = abs(pencil.transitions.diagonal), pencil.row_sums, K.factors.solve(pencil.ones)
    found = stage(K, solution, options)
    in_range = pencil.all(jnp.stack(sizes).max(0) < limit)
    in_range &= (found.upper > 1 / limit) | (found.upper == 0)
    return where((found.ok | found.pending) & in_range | found.postponed, found, solution)


def _written_out(stage: Run, K: NextGeneration, solution: Solution, options: Options) -> Solution:
    """With its entries in sight, V^-1 F can be split into its classes."""
    pencil, (problem, error) = K.pencil, K.written_out()
    usable = pencil.all(K.factors.pivots > 0) & (error < pencil.rounding.eps ** (1 / 3))
    found = stage(problem, solution.update(~usable, status=Status.ILL_CONDITIONED), options)
    found = replace(found, lower=found.lower * (1 - 2 * error), upper=found.upper * (1 + 2 * error))
    if not options.left:
        return found
    return replace(found, left=Wide.of(K.factors.solve_transposed(found.left.rounded())))


def _in_wide(pencil: Any, solution: Solution, options: Options) -> Solution:
    return _solved(bisection, NextGeneration.of(pencil.widened()), solution, options)


def _solved(stage: Run, K: NextGeneration, solution: Solution, options: Options) -> Solution:
    """Run a stage, and widen its bracket by the error of the solves with V."""
    pencil, pending = K.pencil, solution.pending
    most, zeros = pencil.rounding.eps ** (1 / 3), jnp.zeros(pencil.stored.shape, K.error.dtype)
    solution = solution.update(pending & ~(K.error < most), status=Status.ILL_CONDITIONED)
    regular = pencil.all(K.factors.pivots > 0)
    solution = solution.update(pending & ~regular, status=Status.NOT_M_MATRIX)
    problem = Problem(K, zeros, kept=pencil.kept, nonnegative=True, mask=pencil.mask)
    found = stage(problem, solution, replace(options, left=False))
    x = found.vector if isinstance(pencil.stored, Wide) else found.vector.rounded()
    error = 2 * K.error_of(pencil.infections(x))
    bounds = dict(lower=found.lower * (1 - error), upper=found.upper * (1 + error))
    status = jnp.where(found.ok & ~(error < 4 * most), Status.ILL_CONDITIONED, found.status)
    return found.update(solution.pending, status=status, **bounds)


def _at_root(pencil: Pencil, root: Array) -> Problem:
    return pencil.at(jnp.where(root > 0, root, 1))


def _left(stage: Stage, pencil: Any, solution: Solution, options: Options) -> Solution:
    shifted = _at_root(pencil, solution.value)
    plain = Problem(shifted.rates, shifted.diagonal, kept=pencil.kept, mask=pencil.mask)
    downstream = Wide.of(stack([plain.ones, -plain.diagonal], 1))
    return stage.run(plain, replace(solution, downstream=downstream), options)


def _result(pencil: Any, solution: Solution, options: Options) -> Eigenpair:
    ones, zero = pencil.ones, solution.value == 0

    def sterile(v: Wide) -> Wide:
        """If R0 is 0, then F x may be 0 too. The states that lead to no infection serve instead."""
        harm = pencil.transitions.factors().solve_transposed(transposed(pencil.infections, ones))
        return where(zero, Wide.of(where(harm == 0, ones)), v)

    v = if_any(zero, sterile, pencil.widened().infections(solution.vector))
    left = solution.left and where(solution.value > 0, solution.left, Wide.of(ones * jnp.nan))
    return result_of(pencil, replace(solution, vector=v, left=left), options)


def _triple(pencil: Problem, solution: Solution) -> Eigentriple:
    return Eigentriple.of(pencil, solution.update(solution.value == 0, status=Status.UNDERFLOW))


def _models(pencil: Any, triple: Eigentriple, result: Eigenpair) -> Eigenpair:
    pencil = harmless(pencil, triple.sound).restricted()
    shifted, null = _at_root(pencil, root := _root(pencil, triple)), _with_root_zero(triple)
    _, x, y = implicit.differentiable(shifted, null, result.left_vector is not None)
    v = jax.lax.stop_gradient(pencil).widened().infections(triple.f * triple.x)
    size = where(v > 0, v, full_like(v, 1))
    f = size * (pencil.unit(v).sum(0) / v.sum(0))
    moved = implicit.image(pencil, 1 / size, triple.f, x)
    return fields_of(result, replace(triple, value=root, f=f, x=moved, y=y))


def _with_root_zero(triple: Eigentriple) -> Eigentriple:
    return replace(triple, value=jnp.zeros_like(triple.value))


@jax.custom_jvp
def _root(pencil: Pencil, triple: Eigentriple) -> Array:
    return triple.value


@_root.defjvp
@broadcasting()
def _root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """R0 moves so that the root of F / R0 - V stays 0."""
    (pencil, triple), root = primals, _root(*primals)

    def growth(pencil: Pencil, z: Array) -> Array:
        return implicit.right(pencil.at(z), _with_root_zero(triple))[0]

    z = jnp.where(root > 0, root, 1)
    _, change = jax.jvp(lambda pencil: growth(pencil, z), (pencil,), tangents[:1])
    _, slope = jax.jvp(partial(growth, pencil), (z,), (z,))
    return root, -z * (change / slope)


REPRODUCTION = Question(
    (
        Stage(_in_floats, eliminable, always=True),
        Stage(partial(_left, LEFT_IN_FLOATS), lambda A: not _is_small(A), lacks_left),
        Stage(_by_classes, _is_small, BY_CLASSES.takes, costly=True),
        Stage(_in_wide, costly=True),
        Stage(partial(_left, LEFT_IN_WIDE), takes=lacks_left, costly=True),
    ),
    _result,
    _triple,
    _models,
)
