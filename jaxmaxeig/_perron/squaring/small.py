"""The float pass for a small dense matrix: square it, and certify the limit.

What is squared is A itself if that is nonnegative. Otherwise it is (zI - A)^-1 for the paper's
first shift z, since shifting A would bury a small eigenvalue under a large diagonal.
"""

from dataclasses import replace
from typing import NamedTuple

from jax import Array

from ..._core import History, Options, Solution
from ..._jax import barrier, if_any, xp
from ..._numerics import Wide
from ..._numerics.arrays import diagonal_matrix, diagonal_of, where
from ..._numerics.bits import is_nonzero
from ..._numerics.products import greatest, product, total
from ..._problem import Bounds, Problem
from ..route import start_of
from .classes import Nonnegative, unit_and_shift
from .loop import Limit, Squaring


class _Posed(NamedTuple):
    """M, with the start b and the row `sums` of A. An inverse is at z + `regularisation`."""

    M: Nonnegative
    b: Array
    sums: Array
    is_inverse: Array
    z: Array
    regularisation: Array

    def bounds(self, least: Array, most: Array) -> Bounds:
        """Those on the root of A, given those on the root of M."""
        drop = 1 / most
        upper = self.z - (drop - self.regularisation)
        by_inverse = Bounds(upper, 1 / least - drop, xp.zeros_like(drop), drop)
        return where(self.is_inverse, by_inverse, Bounds.of(least, most))


def in_floats(problem: Problem, solution: Solution, options: Options) -> Solution:
    posed = _posed(problem, solution.pending, options)
    most = problem.max(posed.sums)
    first = History(most, most, problem.min(posed.sums), most)
    squaring = Squaring(posed.bounds, first, problem.rounding, solution, options)
    sides = squaring.limits(posed.M, posed.b)
    return _answered(problem, solution, options, posed, *sides)


def _posed(problem: Problem, pending: Array, options: Options) -> _Posed:
    rates = problem.rates.dense()
    inverted = problem.cancels
    z, regularisation, slack = problem.first_shift()

    def inverse() -> Array:
        factors = problem.rates.factor(problem.with_slack(slack))
        return where(problem.states[:, None], factors.dense())

    B = inverse() if inverted is True else rates + diagonal_matrix(problem.diagonal)
    if not isinstance(inverted, bool):
        B = if_any(inverted & pending, lambda B: where(inverted, inverse(), B), B)
    M = Nonnegative.of(problem, B, is_nonzero(rates) | (B > 0))
    is_inverse = xp.zeros_like(pending) | inverted
    if inverted is True:
        unit, shift = greatest(total(B, 1)), xp.zeros_like(z)
    else:
        unit, shift = unit_and_shift(problem, M)
    M = M._replace(unit=unit, shift=where(~is_inverse, shift))
    return _Posed(M, _start(problem, M, options), problem.row_sums, is_inverse, z, regularisation)


def _start(problem: Problem, M: Nonnegative, options: Options) -> Array:
    """A zero in v0 must not hide a class, but should weigh next to nothing."""
    b = problem.masked(xp.maximum(start_of(problem, options), problem.rounding.safe_min**0.25))
    if not problem.exact_products:
        return b
    # A state that is alone has its root exactly, so rounding must not tie it with a better one.
    singles, roots = problem.restricted_to(M.singleton), diagonal_of(M.B)
    near = roots >= singles.max(roots) * (1 - 5 * problem.rounding.attainable)
    return where(~(M.singleton & near & (problem.diagonal < singles.max(problem.diagonal))), b)


def _answered(
    problem: Problem,
    solution: Solution,
    options: Options,
    posed: _Posed,
    right: Limit,
    left: Limit | None = None,
) -> Solution:
    rounding, pending = problem.rounding, solution.pending
    bounds = posed.bounds(right.lower, right.upper)
    value, lower, upper, narrow = barrier(_certified(problem, posed, right, bounds))
    found, mixing = right.found, right.mixing
    if left is not None:
        found, mixing = found & left.found, xp.maximum(mixing, left.mixing)
    # Each product with M stands for the inverse of this time.
    pace = xp.where(posed.is_inverse, bounds.drop, right.upper)
    size = problem.backward_error(bounds) + problem.max(problem.cancellation)
    forward_error = barrier(where(size > 0, mixing * rounding.eps * (size / pace)))
    close = (narrow | options.satisfied(lower, upper)) & (lower <= upper)
    if not problem.exact_products:
        # A chain that is never killed keeps all its digits only if the regularising killing plays
        # no part.
        close = close & ((posed.regularisation <= abs(value)) | (mixing <= 1024))
    # Underflow is then negligible, in an inverse and beside the root.
    moderate = ~posed.is_inverse | (problem.max(abs(problem.diagonal)) * rounding.safe_min < 1)
    found = found & moderate & ((right.upper > rounding.safe_min) | (right.upper == 0))
    good = barrier(pending & found & close & (forward_error <= rounding.vector_tolerance))

    # The iterate of a reducible matrix would hide from the wide pass which class holds the root.
    useful = good | pending & posed.M.irreducible & (lower <= upper)
    v = Wide.of(xp.where(good, right.vector, right.iterate))
    solution = replace(solution, steps=right.steps, history=right.history)
    solution = solution.update(useful, lower=lower, upper=upper, vector=v)
    if left is not None:
        solution = solution.update(good, left=Wide.of(left.vector))
    return solution.answer(good, value=value, forward_error=forward_error)


def _certified(problem: Problem, posed: _Posed, right: Limit, bounds: Bounds) -> tuple[Array, ...]:
    """The value, its bracket, and whether that is narrow.

    The links between classes move no eigenvalue. So they are left out, and each class may have its
    own scale.
    """
    rounding, M = problem.rounding, posed.M
    most = problem.max(posed.sums)

    def by_class(whole: tuple[Array, ...]) -> tuple[Array, ...]:
        v, _, losing = whole
        h = barrier(problem.masked(v / total(where(M.same, v[None]), 1), 1))
        return h, total(where(M.same, M.B) * h[None], 1), (M.reach & losing[None]).any(1)

    v = barrier(problem.masked(right.iterate, 1))
    h, image, losing = M.if_reducible(by_class, (v, product(M.B, v), posed.sums < most))
    # If the basic states lead only to those with the greatest row sum, that is the root.
    exact = barrier(right.found & problem.all(~(right.basic & losing)))
    # Until it is found, any class may be basic.
    basic = problem.masked(right.basic | ~right.found)

    if problem.exact_products:

        def by_the_rates(direct: tuple[Array, Array]) -> tuple[Array, Array]:
            """After a product with the inverse, every row of a beaten class shows that it is."""
            w = barrier(problem.masked(image / right.upper, 1))
            flow = total(where(M.same, problem.rates.dense()) * w[None], 1) / w
            return where(posed.is_inverse, (w, flow), direct)

        flow = where(~M.singleton, xp.maximum(image / h - problem.diagonal, 0))
        h, flow = if_any(problem.cancels, by_the_rates, (h, flow))
        lower, upper = problem.collatz_wielandt(
            flow, problem.diagonal, basic, singleton=M.singleton
        )
        tolerance = rounding.tolerance
    else:
        ratios = barrier(image / h)
        bounds = posed.bounds(problem.restricted_to(basic).min(ratios), problem.max(ratios))
        lower, upper, tolerance = problem.bracket(ratios, bounds, basic | ~exact)
    lower, upper = barrier((xp.where(problem.all(h > rounding.safe_min), lower, xp.nan), upper))

    value = barrier(xp.clip(xp.where(exact, most, bounds.middle), lower, upper))
    rounded = basic & ~M.singleton
    # A root that is exact has no scale of its own, but the shift must not hide the slowest state.
    rounded = xp.where(rounded.any(0), rounded, problem.cancellation > 0)
    cancellation = problem.restricted_to(rounded).min(problem.cancellation)
    scale = xp.maximum(abs(value), where(cancellation < xp.inf, cancellation))
    trusted = exact | bounds.are_trusted(scale, rounding)
    return value, lower, upper, trusted & (upper - lower <= tolerance * scale) & (scale < xp.inf)
