"""Power iteration, the quick stage for large dense matrices. Squaring shares its iterates."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Wide
from ..._arithmetic.arrays import where
from ..._core import History, Options, Solution, iterate
from ..._plumbing import any_member, control, pytree
from ..._problem import Bounds, Problem, transposed
from ..._problem.rates import Linear
from ..certificate import Candidate, certify, is_close
from ..condition import likeliest


@pytree
class Iterate:
    """A vector with an entry 1 in each class, and its image."""

    v: Array
    image: Array
    sound: Array

    @classmethod
    def of(cls, problem: Problem, v: Array, product: Linear, known: Any = False) -> Self:
        """On the states where the eigenvector is `known`, it is 1."""
        v = problem.only(jnp.where(known | problem.alone, 1, v / problem.size_of(v)))
        return cls(v, product(v), problem.min(v) > problem.rounding.safe_min)


@pytree
class Ratios:
    """What the ratios of an iterate say of the root. `slack` is that of `Candidate`."""

    bounds: Bounds
    slack: Array | None
    converged: Array

    @classmethod
    def of(
        cls,
        problem: Problem,
        ratios: Array,
        bounds: Callable[[Array, Array], Bounds],
        shift: Any = 0,
    ) -> Self:
        """The ratios are those of A but for a constant, and `bounds` takes them there. They were
        rounded when they were greater by `shift`."""
        top = problem.max(ratios)
        tolerance, basic = 4 * problem.rounding.noise * abs(top + shift), None
        if problem.classes is None:
            floor = problem.min(ratios)
            converged = top - floor <= tolerance
        else:
            # One state speaks for each class. That stands if the others agree, or are all beaten.
            own = problem.classes.at_label(ratios)
            basic = problem.contending(own, own, bounds(top, top))
            assert basic is not None
            floor = problem.among(basic).min(ratios)
            beaten = problem.alone | (ratios < floor - tolerance)
            converged = problem.all(jnp.where(basic, abs(ratios - own) <= tolerance, beaten))
        slack = problem.slack((top + floor) / 2 - ratios, basic)
        return cls(bounds(floor, top), slack, converged & (abs(top) < jnp.inf))

    def report(self, shift: Array) -> History:
        return History(self.bounds.upper, shift, self.bounds.lower, self.bounds.upper)

    def suffice(self, problem: Problem, options: Options, rest: Any = True) -> Array:
        """Whether they and the `rest` have converged, or are as close as the caller asked."""
        return self.converged & rest | is_close(problem, options, self.bounds)


@pytree
class Left:
    """The left iterate, if one is wanted."""

    u: Iterate
    converged: Array

    @classmethod
    def of(cls, problem: Problem, u: Array | None, product: Linear) -> Self | None:
        if u is None:
            return None
        found = Iterate.of(problem, u, product)
        return cls(found, Ratios.of(problem, found.image / found.v, Bounds.of).converged)


def with_left(solution: Solution, members: Array, left: Left | None) -> Solution:
    if left is None:
        return solution
    known = members & solution.ok & left.u.sound & left.converged
    return solution.update(known, left=Wide.of(left.u.v))


def cancels(problem: Problem) -> Any:
    """Whether the powers of A itself may cancel: a plain bool, if that is known beforehand."""
    if problem.nonnegative or not problem.exact_products:
        return not problem.exact_products
    return ~(problem.min(problem.diagonal) >= 0)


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
    pending, usable = solution.pending, jnp.logical_not(cancels(problem))
    budget = min(problem.n // 2, 200)
    left_product = functools.partial(transposed, problem.product)

    def state(v: Array, u: Array | None, count: Array, before: Array) -> _State:
        right, left = Iterate.of(problem, v, problem.product), Left.of(problem, u, left_product)
        ratios = Ratios.of(problem, right.image / right.v, Bounds.of)
        width, upper = ratios.bounds.width, ratios.bounds.upper
        in_time = width * (width / before) ** (budget - count) < problem.rounding.noise * upper
        slow = (count >= 3) & ~in_time & ~ratios.converged | (count >= budget)
        done = (
            ratios.suffice(problem, options, left is None or left.converged)
            | slow
            | ~right.sound
            | ~usable
        )
        return _State(right, ratios, left, count, done)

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


def _mixing_time(problem: Problem, v: Array, ratios: Ratios, wanted: Array, steps: Array) -> Array:
    """If k steps lead from every state to one with the chance p, it takes k / p (Doeblin)."""
    root, enough = ratios.bounds.upper, problem.rounding.eps**0.4
    basic = problem.among(None if ratios.slack is None else ratios.slack == 0)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, time, k, going = carry
        x = problem.product(x) / root
        p = basic.min(jnp.where(problem.alone, 1, x / v))
        time = jnp.where(going, (k + 1) / (p * root), time)
        return x, time, k + 1, going & (p < enough) & (k < steps + 8)

    start = likeliest(problem, v) * v, jnp.full_like(root, jnp.inf), jnp.array(0), wanted
    return control.while_loop(lambda carry: any_member(carry[-1]), step, start)[1]
