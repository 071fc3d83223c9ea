"""Power iteration, the quick stage for large dense matrices."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Wide
from ..._arithmetic.arrays import where
from ..._core import History, Options, Solution, iterate
from ..._plumbing import control, pytree
from ..._problem import Problem, transposed
from ..certificate import Candidate, certify
from ..condition import likeliest
from .iterates import Iterate, Left, Ratios, with_left


@pytree
class _State:
    right: Iterate
    ratios: Ratios
    left: Left | None
    count: Array
    done: Array

    @property
    def report(self) -> History:
        return self.ratios.report(jnp.zeros_like(self.ratios.bounds.upper))


def power_steps(problem: Problem, solution: Solution, options: Options) -> Solution:
    """Multiply by A, for as long as that beats a factorisation."""
    pending = solution.pending
    usable = jnp.logical_not(problem.cancels)
    budget = min(problem.n // 2, 200)
    left_product = functools.partial(transposed, problem.product)

    def state(v: Array, u: Array | None, count: Array, before: Array) -> _State:
        right, left = Iterate.of(problem, v, problem.product), Left.of(problem, u, left_product)
        ratios = Ratios.of(problem, right.image / right.v)
        width, upper = ratios.bounds.width, ratios.bounds.upper
        in_time = width * (width / before) ** (budget - count) < problem.rounding.noise * upper
        slow = (count >= 3) & ~in_time & ~ratios.converged | (count >= budget)
        converged = ratios.suffice(problem, options, left is None or left.converged)
        return _State(right, ratios, left, count, converged | slow | ~right.sound | ~usable)

    def step(old: _State) -> _State:
        u = None if old.left is None else old.left.u.image
        return state(old.right.image, u, old.count + 1, old.ratios.bounds.width)

    u = problem.ones if options.left else None
    start = state(solution.vector.rounded(), u, jnp.zeros_like(solution.steps), solution.upper)
    end, solution = iterate(step, start, solution, options)
    right, ratios = end.right, end.ratios
    flow = jnp.maximum(right.image / right.v - problem.diagonal, 0)
    cancellation = problem.least_of(problem.cancellation, ratios.slack)
    converged = ratios.suffice(problem, options)
    mixing = _mixing_time(problem, right.v, ratios, pending & converged, end.count)
    found = Candidate(
        Wide.of(right.v),
        flow,
        ratios.bounds,
        cancellation,
        converged,
        slack=ratios.slack,
        mixing=mixing,
    )
    checked = certify(problem, solution, options, found)
    sound = usable & right.sound & (ratios.bounds.upper < jnp.inf)
    return with_left(where(sound, checked, solution), pending, end.left)


class _Arrivals(NamedTuple):
    """x / v is the chance to be in the likeliest state after k steps."""

    x: Array
    time: Array
    k: Array
    going: Array


def _mixing_time(problem: Problem, v: Array, ratios: Ratios, wanted: Array, steps: Array) -> Array:
    """If k steps lead from every state to one with the chance p, it takes k / p (Doeblin)."""
    root = ratios.bounds.upper
    basic = problem.among(None if ratios.slack is None else ratios.slack == 0)

    def step(old: _Arrivals) -> _Arrivals:
        x = problem.product(old.x) / root
        p = basic.min(jnp.where(problem.alone, 1, x / v))
        time = jnp.where(old.going, (old.k + 1) / (p * root), old.time)
        going = old.going & (p < problem.rounding.eps**0.4) & (old.k < steps + 8)
        return _Arrivals(x, time, old.k + 1, going)

    start = _Arrivals(likeliest(problem, v) * v, jnp.full_like(root, jnp.inf), jnp.array(0), wanted)
    return control.while_going(step, start).time
