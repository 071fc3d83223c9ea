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
from ..._plumbing import any_member, control, if_any, pytree
from ..._problem import Problem
from ..._problem.resolvent import Images, Iterates, Resolvent
from .inverse_iteration import Task, inverse_iteration
from .shifts import Outcome, Shifts
from .start import Start, from_floats, from_solution
from .vouching import Vouched, is_in_range, shift_for_left, vouched

# Floats leave a member to the wide pass after so many steps.
LIMIT = 48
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
        at = self.shifts.interval
        upper, shift, lower = self.origin + Unit.rounded(stack([at.upper, at.shift, at.lower]))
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
    answered &= ~hidden & is_in_range(problem, end.iterates) & (found.pop("status") == Status.OK)
    # The iterate of a reducible matrix would hide from the wide pass which class holds the root.
    whole = ~hidden & problem.all(end.iterates.share == 1) | (solution.steps >= options.max_steps)
    handed: Any = dict(lower=found["lower"], upper=found["upper"], vector=end.iterates.positive)
    solution = solution.update(solution.pending & whole, **handed)
    found.update(vector=end.iterates.cut, doubt=doubt)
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
    return solution.answer(answered, **found)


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
        shifts=Shifts.of(interval, unknown),
        proved=resolvent.number(jnp.stack([-unknown, unknown])),
        narrow=no,
        vouched=None if resolvent.wide else Vouched(unknown, unknown, solution.left),
        steps=solution.steps,
        proof=jnp.zeros_like(solution.steps),
        done=no,
    )
    return iterate(partial(_turn, resolvent, options, solution.pending, finest), first, solution, options)


def _turn(resolvent: Resolvent, options: Options, pending: Array, finest: Any, old: _Search) -> _Search:
    problem, rounding, was = resolvent.problem, resolvent.rounding, old.shifts.interval
    system = resolvent.system(old.iterates, was, old.shifts.first, old.proof)
    factors = resolvent.rates.factor_scaled(system.h, system.rule)

    def is_enough(found: Images) -> Array:
        spread = found.width - jnp.minimum(found.least, found.nearest)
        scale = jnp.maximum(found.least, where(~old.shifts.first, was.scale))
        top = resolvent.origin + where(~jnp.asarray(system.fresh), was.shift) - found.least
        asked = options.satisfied(top - 2 * spread, top + spread)
        return ~active | (spread <= 4 * rounding.noise * scale) | asked

    active = pending & ~old.done
    size = None if resolvent.wide else where(system.fresh, was.drop + was.scale, was.drop)
    task = Task(problem, factors, system, size, old.proof > 0, old.iterates.share)
    images = inverse_iteration(task, is_enough)
    new, measured = resolvent.iterates(system, images, old.iterates)

    below = ~problem.all(~(-factors.pivots > 0) & (factors.pivots > 0))
    above = ~below
    if not resolvent.wide:
        below = problem.min(factors.pivots) <= 0
        above &= (images.least > 0) & (images.width < jnp.inf) & problem.all(new.positive > 0)
    outcome = Outcome(above, below, jnp.asarray(system.fresh))
    shifts, converged, stuck = old.shifts.after(resolvent, options, measured, outcome)
    new = where(above, new, old.iterates)

    # A proof changes nothing, unless it has just cleared the iterates of their errors.
    searches = old.is_step | system.fresh & ~old.iterates.sure
    iterates, shifts = where(searches, (new, shifts), (old.iterates, old.shifts))
    converged |= ~searches
    steps = old.steps + old.is_step.astype(old.steps.dtype)
    if not resolvent.wide:
        stuck |= (steps >= LIMIT) | (shifts.interval.scale < finest)
        stuck |= ~above & system.fresh
    now = replace(old, iterates=iterates, shifts=shifts, steps=steps, proof=0 * old.proof)
    now = replace(now, done=stuck)

    def certified(now: _Search) -> _Search:
        at = shifts.interval
        proved, narrow = resolvent.bracket(system, images, new, at, old.proved)
        narrow |= options.satisfied(*old.origin + Unit.rounded(proved))
        narrow = converged & (narrow & above | old.narrow)
        turn = jnp.where(searches, system.fresh, old.proof).astype(old.proof.dtype)
        more = ~narrow & (turn < resolvent.proofs)
        proof, found = turn + 1, now.vouched
        if found is not None:
            usable = wanted & converged & above & (searches | (old.proof == LEFT))
            found = vouched(problem, factors, system, images, iterates, at, usable, found)
            more &= problem.exact_products | is_in_range(problem, iterates, whole=True)
            shift, lacks = shift_for_left(resolvent, at, iterates, found)
            lacks &= narrow & (old.proof < LEFT)
            more, proof = more | lacks, jnp.where(lacks, LEFT, proof)
            stacked = stack(at._replace(shift=jnp.where(lacks, shift, at.shift)))
            now = replace(now, shifts=replace(shifts, stacked=stacked))
        proof = where(converged & more, proof)
        proved = where(above & wanted, proved, old.proved)
        done = jnp.where(converged, ~more, stuck)
        return replace(now, proved=proved, narrow=narrow, vouched=found, proof=proof, done=done)

    last = stuck | (steps >= options.max_steps)
    wanted = active & (converged | last | resolvent.wide & system.fresh)
    return if_any(wanted, certified, now)


def _found(resolvent: Resolvent, end: _Search, options: Options) -> tuple[dict[str, Any], Array]:
    """The fields of the solution, and whether they answer."""
    problem, rounding, at = resolvent.problem, resolvent.rounding, end.shifts.interval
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
    return found, end.narrow
