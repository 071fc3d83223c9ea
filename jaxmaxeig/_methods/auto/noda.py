"""Algorithm 2, Noda's iteration, kept safe by bisection. It runs in floats or in wide numbers.

Each turn factorises the shifted matrix, and solves for the iterate. That only proposes vectors:
the bracket comes from them and the caller's own matrix. If it is not narrow when they have
converged, the last turns solve for vectors that prove a better one.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Number, Wide
from ..._arithmetic.arrays import stack, where
from ..._arithmetic.units import Unit
from ..._core import PENDING, History, Options, Solution, Status, iterate
from ..._plumbing import any_member, barrier, control, if_any, pytree
from ..._problem import Problem
from ..._problem.resolvent import Images, Iterates, Resolvent
from . import inverse_iteration
from .shifts import Outcome, Shifts
from .start import Start, from_floats, from_solution
from .vouching import Vouched, shift_for_left, vouched

# Floats leave a member to the wide pass after so many steps.
LIMIT = 48
# From this step on, they also leave one whose interval closes slowly, unless they bisect.
PATIENCE = 8
# The number of the turn that only serves the left vector. Those of the proofs come before it.
LEFT = 3


@pytree
class _Search:
    """`proved` has the bounds that hold, which may be `narrow`. `proof` counts the turns since the
    iterates converged, and is 0 before."""

    origin: Array
    iterates: Iterates
    shifts: Shifts
    proved: Number
    narrow: Array
    vouched: Vouched | None
    steps: Array
    proof: Array
    done: Array

    @property
    def is_step(self) -> Array:
        return self.proof == 0

    @property
    def report(self) -> History:
        at = self.shifts.at
        upper, shift, lower = self.origin + at.rounded(jnp.stack([at.upper, at.shift, at.lower]))
        return History(upper, shift, lower, upper)


def in_floats(problem: Problem, solution: Solution, options: Options) -> Solution:
    """It answers the members for which floats suffice, and leaves the rest pending."""
    resolvent = problem.resolvent(problem.max(problem.stored), wide=False)
    end, solution = _searched(resolvent, from_floats(problem, solution, options), solution, options)
    found, answered = _found(resolvent, end, options)
    assert end.vouched is not None
    doubt = end.vouched.doubt(problem, found["blur"])
    hidden = end.vouched.may_hide_a_tie(problem, end.iterates, found["value"], doubt)
    least, most = problem.min(problem.row_sums), problem.max(problem.row_sums)
    hidden &= (least < most) | (options.v0 is not None)
    answered &= ~hidden & (found.pop("status") == Status.OK)
    # The iterate of a reducible matrix would hide from the wide pass which class holds the root.
    whole = ~hidden & problem.all(end.iterates.share) | (solution.steps >= options.max_steps)
    handed: Any = dict(lower=found["lower"], upper=found["upper"], vector=end.iterates.positive)
    solution = solution.update(barrier(solution.pending & whole), **handed)
    found.update(vector=end.iterates.cut, doubt=doubt)
    answered = barrier(answered)
    if options.left:
        found["left"] = end.vouched.left
    if options.v0 is None:
        # Equal row sums are the root, and their vector is constant.
        exact: Any = dict(value=most, vector=Wide.of(problem.ones))
        if not problem.exact_products:
            error = problem.max(problem.stored_error)
            exact.update(lower=most - error, upper=most + error, doubt=0 * most, blur=0 * most)
            answered |= least == most
        found |= where(least == most, exact, {name: found[name] for name in exact})
    return solution.answer(barrier(answered), **found)


def in_wide(problem: Problem, solution: Solution, options: Options) -> Solution:
    """It answers for any finite matrix with nonnegative off-diagonal entries."""
    search = partial(_from_an_origin, problem, options)
    if problem.exact_products:
        return search(solution)
    return control.while_loop(lambda solution: any_member(solution.pending), search, solution)


def _from_an_origin(problem: Problem, options: Options, solution: Solution) -> Solution:
    """A member stays pending if its root is lost in the origin, and a nearer one is now known."""
    resolvent = problem.resolvent(problem.origin(solution.upper), wide=True)
    end, solution = _searched(resolvent, from_solution(problem, solution), solution, options)
    found, answered = _found(resolvent, end, options)
    lower = jnp.fmax(found["lower"], solution.lower)
    upper = jnp.fmin(found["upper"], solution.upper)
    nearer = (resolvent.origin > 0) & (1.5 * problem.origin(upper) < resolvent.origin)
    failure = jnp.where(end.done & nearer, PENDING, solution.failure(options))
    found.update(value=jnp.clip(found["value"], lower, upper), lower=lower, upper=upper)
    found.update(status=jnp.where(answered, found["status"], failure), doubt=jnp.inf)
    v = where(answered, end.iterates.cut, end.iterates.positive)
    return solution.update(solution.pending, vector=v, **found)


def _searched(
    resolvent: Resolvent, start: Start, solution: Solution, options: Options
) -> tuple[_Search, Solution]:
    iterates, interval = resolvent.start(*start)
    finest = resolvent.problem.sharper(resolvent.rounding.eps * abs(start.upper), 0)
    no, unknown = jnp.zeros_like(solution.pending), jnp.full_like(resolvent.origin, jnp.inf)
    first = _Search(
        origin=resolvent.origin,
        iterates=iterates,
        shifts=Shifts.of(interval),
        proved=resolvent.number(jnp.stack([-unknown, unknown])),
        narrow=no,
        vouched=None if resolvent.wide else Vouched(unknown, unknown, solution.left),
        steps=solution.steps,
        proof=jnp.zeros_like(solution.steps),
        done=no,
    )
    return iterate(partial(_turn, resolvent, options, solution.pending, finest), first, solution, options)


def _turn(
    resolvent: Resolvent, options: Options, pending: Array, finest: Any, old: _Search
) -> _Search:
    problem, rounding, was = resolvent.problem, resolvent.rounding, old.shifts.at
    active = pending & ~old.done
    system = resolvent.system(old.iterates, was, old.shifts.first, old.proof)
    factors = resolvent.rates.factor_scaled(system.h, system.rule)

    def is_enough(found: Images) -> Array:
        spread = found.width - jnp.minimum(found.least, found.nearest)
        scale = jnp.maximum(found.least, where(~old.shifts.first, was.scale))
        top = resolvent.origin + where(~system.fresh, was.shift) - found.least
        asked = options.satisfied(top - 2 * spread, top + spread)
        return ~active | (spread <= 4 * rounding.noise * scale) | asked

    task = inverse_iteration.Task(problem, factors, system, old.proof > 0, old.iterates.share)
    if resolvent.wide:
        images = inverse_iteration.in_wide(task)
        above = problem.all(factors.pivots > 0)
        below = ~above
    else:
        size = was.drop + where(system.fresh, was.scale)
        images = inverse_iteration.in_floats(task, size, is_enough)
        # Only an M-matrix takes a positive vector to a positive one.
        above = (images.least > 0) & (images.width < jnp.inf) & (problem.min(images.w) > rounding.floor * problem.max(images.w))
        below = problem.min(factors.pivots) <= 0 if resolvent.bisects else images.least < 0
    outcome = barrier(Outcome(above, below, system.fresh))
    new, measured = barrier(resolvent.iterates(system, images, old.iterates))
    shifts, converged = old.shifts.after(resolvent, options, measured, outcome)

    # A proof changes nothing, unless it has just cleared the iterates of their errors.
    above, searches = outcome.above, barrier(old.is_step | system.fresh & ~old.iterates.sure)
    iterates = where(above & searches, new, old.iterates)
    shifts = barrier(where(searches, shifts, old.shifts))
    at, converged = shifts.at, converged | ~searches
    steps = old.steps + old.is_step.astype(old.steps.dtype)
    stuck = jnp.zeros_like(active)
    if not resolvent.wide:
        stuck = ~(above | outcome.below) & (was.shift >= was.upper) | ~above & system.fresh
        stuck |= (steps >= LIMIT) | (at.scale < finest)
    if not resolvent.bisects:
        stuck |= (steps >= PATIENCE) & ~(16 * at.spread < was.spread)
    last = stuck | (steps >= options.max_steps)
    wanted = barrier(active & (converged | last | resolvent.wide & system.fresh))

    def certified(known: tuple[Number, Array, Any]) -> tuple[Number, Array, Any]:
        proved, narrow = resolvent.bracket(system, images, new, at, old.proved, converged)
        narrow |= options.satisfied(*old.origin + Unit.rounded(proved))
        found = where(wanted & above, (proved, narrow & converged | old.narrow), known[:2])
        if old.vouched is None:
            return *found, None
        usable = wanted & converged & above & (searches | (old.proof == LEFT))
        return *found, vouched(problem, factors, system, images, new, at, usable, old.vouched)

    proved, narrow, found = if_any(wanted, certified, (old.proved, old.narrow, old.vouched))
    proof = jnp.where(searches, system.fresh.astype(old.proof.dtype), old.proof) + 1
    more = ~narrow & (proof <= resolvent.proofs)
    if not (resolvent.wide or problem.exact_products):
        more &= problem.among(iterates.share).min(problem.relative(iterates.positive)) > rounding.safe_min
    if found is not None and found.left is not None:
        shift, lacks = shift_for_left(resolvent, at, iterates, found)
        lacks &= converged & narrow & (old.proof < LEFT)
        more, proof = more | lacks, jnp.where(lacks, LEFT, proof)
        shifts = replace(shifts, at=at._replace(shift=jnp.where(lacks, shift, at.shift)))
    proof, done = where(converged & more, proof), jnp.where(converged, ~more, stuck)
    return _Search(old.origin, iterates, shifts, proved, narrow, found, steps, proof, done)


def _found(resolvent: Resolvent, end: _Search, options: Options) -> tuple[dict[str, Any], Array]:
    """The fields of the solution, and whether they answer."""
    problem, rounding, at = resolvent.problem, resolvent.rounding, end.shifts.at
    exact = end.proved + resolvent.number(resolvent.origin)
    lower, upper = Unit.rounded(exact)
    positive, negative = exact > 0, -exact > 0
    # Round outward, also at both ends of the float range.
    size, most = abs(resolvent.origin), jnp.finfo(lower.dtype).max
    error = problem.sharper(4 * rounding.eps, rounding.row) * size
    error = jnp.maximum(error, jnp.minimum(size, rounding.tiny))
    lower = jnp.minimum(lower - error, jnp.where(negative[0], -rounding.tiny, most))
    upper = jnp.maximum(upper + error, jnp.where(positive[1], rounding.tiny, -most))

    value = resolvent.value(at)
    underflow = (positive[0] | negative[1]) & (value == 0)
    status = jnp.select([jnp.isinf(value), underflow], [Status.OVERFLOW, Status.UNDERFLOW])
    found = dict(value=jnp.clip(value, lower, upper), lower=lower, upper=upper, status=status)
    found["blur"] = resolvent.blur(at, end.iterates, value)
    if options.left:
        found["downstream"] = resolvent.downstream(at, end.iterates)
    return barrier(found), end.narrow
