"""R0, by Auto's stages on V^-1 F. Its vector x gives that of F V^-1 as F x.

x is also the vector of F / R0 - V, whose root is 0. That matrix has entries to see, so it yields
the left vector and the derivatives.
"""

from dataclasses import replace
from functools import partial

from jax import Array

from ..._core import PENDING, Eigenpair, OffSupport, Options, Solution, Status
from ..._jax import if_any, xp
from ..._numerics import Wide
from ..._numerics.arrays import where
from ..._perron.condition import checked, without_vectors
from ..._perron.left import LEFT_IN_FLOATS, LEFT_IN_WIDE
from ..._perron.noda import passes
from ..._perron.products.route import left_by_products
from ..._perron.round_off import are_alike, between, despite_round_off
from ..._perron.route import (
    Run,
    Stage,
    factorises,
    follow,
    is_unverified,
    lacks_left,
    only_multiplies,
    prepared,
    result_of,
)
from ..._perron.squaring.small import in_floats
from ..._problem import Problem
from ..._programs.question import Question
from . import derivatives as reproduction
from .pencil import NextGeneration, Pencil
from .threshold import by_threshold


def _is_small(pencil: Problem) -> bool:
    """Whether forming V^-1 F costs less than solving with V in every step."""
    return pencil.rates.full and pencil.n <= 256


def _has_negative_F(pencil: Problem) -> Array:
    return pencil.signed | ~pencil.all(pencil.stored >= 0)


def _screened(pencil: Pencil, solution: Solution, options: Options) -> Solution:
    minus_V = prepared(pencil.transitions)
    status = xp.where(_has_negative_F(pencil) | minus_V.signed, Status.NO_PERRON, PENDING)
    status = xp.where(pencil.finite & minus_V.finite, status, Status.NOT_FINITE)
    return solution.update(~solution.ok, status=status)


def _by_products_if_good(pencil: Pencil, solution: Solution, options: Options) -> Solution:
    """Where elimination is dear, keep an answer by products if it is as good."""
    solution = _screened(pencil, solution, options)
    found = follow(BY_PRODUCTS, pencil, solution, options)
    good = found.ok & (found.upper - found.lower < pencil.rounding.ten_digits / 2 * found.lower)
    for x in [found.vector, found.left] if options.left else [found.vector]:
        good &= pencil.min(pencil.relative(x)) > pencil.rounding.safe_min
    return where(good, replace(found, multiplied=good), solution)


def _in_floats(pencil: Pencil, solution: Solution, options: Options) -> Solution:
    solution = _screened(pencil, solution, options)
    stage = _written_out if _is_small(pencil) else partial(_solved, passes.in_floats)
    return _if_in_range(stage, pencil, solution, options)


def _if_in_range(stage: Run, pencil: Pencil, solution: Solution, options: Options) -> Solution:
    """With these sizes and the root far inside the float range, underflow is harmless."""
    K = NextGeneration.of(pencil)
    limit = pencil.rounding.safe_min**-0.25
    sizes = abs(pencil.transitions.diagonal), pencil.row_sums, K.factors.solve(pencil.ones)
    found = stage(K, solution, options)
    in_range = pencil.all(xp.stack(sizes).max(0) < limit)
    in_range &= (found.upper > 1 / limit) | (found.upper == 0)
    return where((found.ok | found.pending) & in_range, found, solution)


def _written_out(K: NextGeneration, solution: Solution, options: Options) -> Solution:
    """With its entries in sight, V^-1 F can be squared."""
    pencil = K.pencil
    problem, error = K.written_out()
    usable = pencil.all(K.factors.pivots > 0) & (error < 4 * pencil.rounding.six_digits)
    found = in_floats(problem, solution.update(~usable, status=Status.ILL_CONDITIONED), options)
    found = replace(found, lower=found.lower * (1 - 2 * error), upper=found.upper * (1 + 2 * error))
    found = replace(found, forward_error=_forward_error(pencil, found, error))
    if not options.left:
        return found
    return replace(found, left=Wide.of(K.factors.solve_transposed(found.left.rounded())))


def _in_wide(pencil: Pencil, solution: Solution, options: Options) -> Solution:
    """Where V is singular, some never leave. A regularising killing shows whether R0 depends on
    that."""
    minus_V = pencil.transitions
    regularisation = minus_V.regularising_rates()
    singular = ~pencil.all(minus_V.factors().pivots > regularisation)
    K = NextGeneration.of(pencil.widened().killed_at(Wide.of(where(singular, regularisation))))
    _, share = K.shares_of(Wide.of(regularisation), K.sums)

    # A plain V may be singular but for its rounding. A generator's pivots are exact.
    endless = (share > 0.5) & (singular | minus_V.exact_products)
    endless &= pencil.all(K.factors.pivots > 0)
    solution = solution.update(solution.pending & endless, status=Status.INFINITE)
    solution = solution.update(solution.pending, tied=singular)
    moved = where(singular, share)
    found = _solved(passes.in_wide, replace(K, error=K.error + moved), solution, options, moved)
    # The killing has lowered R0 by a mean of the shares. The vector is a multiple of its image.
    least, _ = K.shares_of(Wide.of(regularisation), found.vector)
    value = xp.minimum(found.value * (1 + least), found.upper)
    return found.update(solution.pending & found.ok & singular & (least > 0), value=value)


def _solved(
    stage: Run, K: NextGeneration, solution: Solution, options: Options, moved: Array | float = 0
) -> Solution:
    """Run a stage, and widen its bracket by the error of the solves with V, and by how far V has
    `moved`."""
    pencil, pending = K.pencil, solution.pending
    most = 4 * pencil.rounding.six_digits
    zeros = xp.zeros(pencil.stored.shape, K.error.dtype)
    solution = solution.update(pending & ~(K.error < most), status=Status.ILL_CONDITIONED)
    regular = pencil.all(K.factors.pivots > 0)
    solution = solution.update(pending & ~regular, status=Status.NOT_M_MATRIX)
    problem = Problem(K, zeros, kept=pencil.kept, nonnegative=True, mask=pencil.mask)
    found = stage(problem, solution, replace(options, left=False))
    x = found.vector if isinstance(pencil.stored, Wide) else found.vector.rounded()
    error = 2 * (K.times(x)[1] + moved)
    bounds = dict(lower=found.lower * (1 - error), upper=found.upper * (1 + error))
    status = xp.where(found.ok & ~(error < 4 * most), Status.ILL_CONDITIONED, found.status)
    forward_error = _forward_error(pencil, found, error)
    return found.update(solution.pending, status=status, forward_error=forward_error, **bounds)


def _forward_error(pencil: Pencil, found: Solution, error: Array) -> Array:
    """With that of the solves with V, whose bound is some sixteen times their real error."""
    return found.forward_error * (1 + error / (16 * pencil.rounding.eps))


def _as_r0(
    pencil: Pencil, options: Options, dropped: Solution, flipped: Solution
) -> tuple[Solution, Array]:
    """Round-off is harmless if R0 does not depend on it. A vector that does is lost."""
    found, agree = between(pencil, options, dropped, flipped, dropped.value)
    F = pencil.without_round_off(False).widened()
    alike = are_alike(pencil, F.infections(dropped.vector), F.infections(flipped.vector))
    return without_vectors(found, ~alike & (found.value > 0)), agree


def _condition(pencil: Pencil, solution: Solution, options: Options) -> Solution:
    """x is the vector of F / R0 - V, whose diagonal has rounded as much as F x / R0 and V have."""
    pencil = pencil.without_round_off(False)
    x = solution.vector
    births = where(x > 0, pencil.widened().infections(x) / (x * solution.value)).rounded()
    backward_error = births + abs(pencil.transitions.stored)
    breeding = pencil.offspring > 0
    return checked(pencil.at_root(solution.value), solution, backward_error, breeding)


def _is_unverified(pencil: Problem, solution: Solution) -> Array:
    return is_unverified(pencil, solution) & (solution.value > 0)


def _left(stage: Stage, pencil: Pencil, solution: Solution, options: Options) -> Solution:
    plain = pencil.at_root(solution.value).plain()
    leaving, share = abs(pencil.transitions.diagonal), 2 * plain.rounding.row
    rows = xp.maximum(pencil.transitions.regularising_rates(), share * leaving) - plain.diagonal
    # Some may never leave. They infect nobody, and so do not tie with R0.
    backward_error = share / plain.rounding.eps * xp.fmin(leaving, pencil.row_sums / solution.value)
    off_support = OffSupport(*map(Wide.of, (plain.ones, rows, backward_error)))
    return stage.run(plain, replace(solution, off_support=off_support), options)


def _result(pencil: Pencil, solution: Solution, options: Options) -> Eigenpair:
    wrong_sign = xp.where(_has_negative_F(pencil), Status.NEGATIVE_RATE, Status.NOT_M_MATRIX)
    solution = solution.update(solution.status == Status.NO_PERRON, status=wrong_sign)
    ones = pencil.ones
    zero = solution.value == 0

    def sterile(v: Wide) -> Wide:
        """If R0 is 0, then F x may be 0 too. The states that lead to no infection serve instead."""
        clipped, stay = pencil.without_round_off(False), abs(pencil.transitions.diagonal)
        # Some may never leave.
        clipped = clipped.killed_at(xp.where(stay > 0, stay * pencil.rounding.widest, 1))
        harm = clipped.offspring
        if factorises(pencil):
            harm = clipped.transitions.factors().solve_transposed(harm)
        return where(zero, Wide.of(where(harm == 0, ones)), v)

    v = pencil.widened().infections(solution.vector)
    # Round-off in F leaves its like in F x.
    v = if_any(zero, sterile, where(~(v.m < 0), v))
    if solution.left is not None:
        solution = solution.update(~(solution.value > 0), left=Wide.of(ones * xp.nan))
    result = result_of(pencil, replace(solution, vector=v), options)
    endless = result.status == Status.INFINITE
    value, upper = (xp.where(endless, xp.inf, x) for x in (result.value, result.upper))
    return replace(result, value=value, upper=upper)


BY_PRODUCTS = Stage(by_threshold), Stage(partial(_left, Stage(left_by_products)), takes=lacks_left)
REPRODUCTION = Question(
    (
        Stage(_by_products_if_good, lambda A: A.rates.fills, always=True),
        Stage(_in_floats, factorises, always=True, in_numpy=True),
        Stage(
            partial(_left, LEFT_IN_FLOATS), lambda A: factorises(A) and not _is_small(A), lacks_left
        ),
        despite_round_off(
            Stage(_in_wide, factorises, in_line=True),
            Stage(partial(_left, LEFT_IN_WIDE), takes=lacks_left),
            compare=_as_r0,
        ),
        Stage(_condition, factorises, _is_unverified, costly=True, in_line=True),
        Stage(_screened, only_multiplies, always=True),
        despite_round_off(*BY_PRODUCTS, compare=_as_r0)._replace(fits=only_multiplies),
    ),
    _result,
    reproduction.triple_of,
    reproduction.models_of,
)
