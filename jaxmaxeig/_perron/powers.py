"""Power iteration, the float pass for a large dense matrix while that beats a factorisation.

A floor keeps the iterate positive. The rows whose ratios come near the greatest are its support,
and the others fade.
"""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from .._core import History, Options, Solution, iterate
from .._jax import control, if_any, pytree
from .._numerics import Wide
from .._numerics.arrays import where
from .._problem import Bounds, Problem, transposed
from .._problem.rates import Linear
from .condition import likeliest


class _Iterate(NamedTuple):
    """v with its image, the greatest of their ratios, and the least on the `support`."""

    v: Array
    image: Array
    support: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, problem: Problem, v: Array, product: Linear) -> Self:
        v = problem.masked(v / problem.max(v) + problem.rounding.floor)
        image = product(v)
        upper = problem.max(image / v)
        support = problem.masked((2 * image >= upper * v) & (v > problem.rounding.safe_min))
        return cls(v, image, support, problem.restricted_to(support).min(image / v), upper)

    def is_accurate(self, problem: Problem) -> Array:
        return self.upper - self.lower <= 4 * problem.rounding.attainable * self.upper

    def is_closed(self, problem: Problem, wanted: Array, transpose: bool = False) -> Array:
        """Whether no other row leads into the support. The pattern tells, whatever underflows."""

        def by_pattern(_: Array) -> Array:
            edges, support = problem.rates.edges().matvec, self.support.astype(self.v.dtype)
            fed = transposed(edges, support) if transpose else edges(support)
            return problem.all(self.support | (fed == 0))

        whole = problem.all(self.support)
        return if_any(wanted & ~whole, by_pattern, whole)


@pytree
class _State:
    right: _Iterate
    left: _Iterate | None
    count: Array
    done: Array

    @property
    def report(self) -> History:
        return History(self.right.upper, 0 * self.right.upper, self.right.lower, self.right.upper)


def power_steps(problem: Problem, solution: Solution, options: Options) -> Solution:
    pending, rounding = solution.pending, problem.rounding
    usable = jnp.logical_not(problem.cancels)
    budget = min(problem.n // 2, 200)
    left_product = functools.partial(transposed, problem.product)

    def state(v: Array, u: Array | None, count: Array, before: Array) -> _State:
        right = _Iterate.of(problem, v, problem.product)
        left = None if u is None else _Iterate.of(problem, u, left_product)
        accurate, width = right.is_accurate(problem), right.upper - right.lower
        in_time = width * (width / before) ** (budget - count) < rounding.attainable * right.upper
        slow = (count >= 4) & ~in_time & ~accurate | (count >= budget)
        converged = accurate & (left is None or left.is_accurate(problem)) & (count > 0)
        converged |= problem.all(right.support) & options.satisfied(right.lower, right.upper)
        return _State(right, left, count, converged | slow | ~usable | ~(right.upper < jnp.inf))

    def step(old: _State) -> _State:
        u = None if old.left is None else old.left.image
        return state(old.right.image, u, old.count + 1, old.right.upper - old.right.lower)

    u = problem.ones if options.left else None
    start = state(solution.vector.rounded(), u, jnp.zeros_like(solution.steps), solution.upper)
    end, solution = iterate(step, start, solution, options)

    right, left = end.right, end.left
    v, whole = where(right.support, right.v), problem.all(right.support)
    accurate = pending & usable & right.is_accurate(problem)
    image = if_any(pending & usable & ~whole, lambda _: problem.product(v), right.image)
    lower, upper = _bracket(problem, right, image)
    value = jnp.clip((right.lower + right.upper) / 2, lower, upper)
    useful = pending & usable & whole & (lower <= upper) & (upper < jnp.inf)
    good = accurate & (abs(upper - lower) <= rounding.tolerance * value)
    good = good & right.is_closed(problem, good) | useful & options.satisfied(lower, upper)
    mixing = _mixing_time(problem, right, good, end.count)
    if left is not None:
        # Without a state in both supports, the root is defective. One that never mixes is multiple.
        known = good & left.is_accurate(problem) & (right.support & left.support).any(0)
        known &= mixing < jnp.inf
        good = known & left.is_closed(problem, known, transpose=True)
        solution = solution.update(good, left=Wide.of(where(left.support, left.v)))
    solution = solution.update(good | useful, lower=lower, upper=upper, vector=Wide.of(v))
    backward_error = problem.backward_error(Bounds.of(right.lower, right.upper))
    forward_error = mixing * backward_error * rounding.eps
    return solution.answer(
        good, value=value, backward_error=backward_error, forward_error=forward_error
    )


def _bracket(problem: Problem, end: _Iterate, cut_image: Array) -> tuple[Array, Array]:
    """The lower bound of the iterate on its support, and the upper one of all of it."""
    lost = problem.rounding.terms * problem.rounding.tiny / end.v

    def bounds(image: Array) -> tuple[Array, Array]:
        flow = jnp.maximum(image / end.v - problem.diagonal, 0)
        return problem.collatz_wielandt(flow, problem.diagonal, end.support, lost)

    return bounds(cut_image)[0], bounds(end.image)[1]


class _Arrivals(NamedTuple):
    """x / v is the chance to be in the likeliest state after k steps."""

    x: Array
    time: Array
    k: Array
    going: Array


def _mixing_time(problem: Problem, end: _Iterate, wanted: Array, steps: Array) -> Array:
    """If k steps lead from every state to one with the chance p, it takes k / p (Doeblin)."""
    root, v, support = end.upper, end.v, problem.restricted_to(end.support)

    def step(old: _Arrivals) -> _Arrivals:
        x = problem.product(old.x) / root
        p = support.min(x / v)
        time = jnp.where(old.going, (old.k + 1) / (p * root), old.time)
        going = old.going & (p < problem.rounding.six_digits) & (old.k < steps + 8)
        return _Arrivals(x, time, old.k + 1, going)

    start = _Arrivals(likeliest(support, v) * v, jnp.full_like(root, jnp.inf), jnp.array(0), wanted)
    return control.while_going(step, start).time
