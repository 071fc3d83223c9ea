"""Algorithm 2, Noda's iteration, kept safe by bisection. It runs in floats or in wide numbers.

Each turn factorises the shifted matrix, and solves for the iterate. That only proposes vectors:
the bracket comes from them and the caller's own matrix. If it is not narrow once they have
converged, the last turns solve for vectors that prove a better one.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core import History, Options, Solution
from ..._core.iteration import recorded
from ..._jax import any_member, control, if_any
from ..._numerics import Number
from ..._numerics.arrays import where
from ..._numerics.units import Unit
from ..._problem import Factors
from . import inverse_iteration
from .iterates import Images, Iterates, Start, System
from .resolvent import Resolvent
from .shifts import Shifts
from .verification import Verified, nearer_shift, verified

# A member takes steps, then up to two proofs (1 and 2), and perhaps a turn nearer to the root.
STEP, NEARER, PROVED, FAILED = 0, 3, 4, 5
# Floats leave a member to the wide pass after so many steps.
LIMIT = 48
# From this step on they also leave one whose ratios close slowly, unless they bisect.
PATIENCE = 8


class Search(NamedTuple):
    """`proved` has the bounds that hold. `phase` says what the next turn is for."""

    iterates: Iterates
    shifts: Shifts
    proved: Number
    verified: Verified | None
    phase: Array
    steps: Array
    history: History | None


def searched(
    resolvent: Resolvent, start: Start, solution: Solution, options: Options
) -> tuple[Search, Solution]:
    iterates, interval = resolvent.start(start)
    unknown = jnp.full_like(resolvent.origin, jnp.inf)
    left = solution.left if options.left else None
    first = Search(
        iterates=iterates,
        shifts=Shifts.of(interval),
        proved=resolvent.number(jnp.stack([-unknown, unknown])),
        verified=None if resolvent.wide else Verified(unknown, unknown, left),
        phase=jnp.where(solution.pending, jnp.zeros_like(solution.steps), FAILED),
        steps=solution.steps,
        history=solution.history,
    )
    loop = _Loop(resolvent, options, start.upper)
    first = loop.reported(first, solution.pending & (solution.steps == 0))
    with jax.named_scope("iteration"):
        end = control.while_loop(lambda old: any_member(loop.is_active(old)), loop.turn, first)
    return end, replace(solution, steps=end.steps, history=end.history)


@dataclass(frozen=True)
class _Loop:
    resolvent: Resolvent
    options: Options
    first_bound: Array

    def is_active(self, old: Search) -> Array:
        return (old.phase < PROVED) & ((old.phase > STEP) | (old.steps < self.options.max_steps))

    def turn(self, old: Search) -> Search:
        resolvent, active = self.resolvent, self.is_active(old)
        system = resolvent.system(old.iterates, old.shifts.at, old.phase)
        factors = resolvent.rates.factor_scaled(system.h, system.rule)
        images = self._solved(old, system, factors)
        new, found = resolvent.iterates(system, images, old.iterates)
        shifts, converged = old.shifts.after(resolvent, self.options, found, system.at_origin)

        # A proof changes nothing, unless it has just cleared the iterates of their errors.
        is_step = active & (old.phase == STEP)
        searches = is_step | active & system.at_origin & ~old.iterates.sure
        converged |= ~searches
        now = old._replace(
            iterates=where(searches & found.above, new, old.iterates),
            shifts=where(searches, shifts, old.shifts),
            steps=old.steps + is_step.astype(old.steps.dtype),
        )
        stuck = not resolvent.wide and self._is_beyond_floats(old, now, system, found)

        # A member that ends here gets what bounds there are.
        last = ~converged & (stuck | (now.steps >= self.options.max_steps))
        wanted = active & found.above & (converged | last | resolvent.wide & system.at_origin)

        def certified(known: tuple[Number, Array]) -> tuple[Number, Array]:
            proved, narrow = resolvent.bracket(system, images, new, now.shifts.at, old.proved, last)
            narrow |= self.options.satisfied(*resolvent.origin + Unit.rounded(proved))
            return where(wanted & (old.phase < NEARER), (proved, narrow), known)

        proved, narrow = if_any(
            resolvent.wide or wanted, certified, (old.proved, old.phase == NEARER)
        )
        proof = jnp.where(searches, system.at_origin.astype(old.phase.dtype), old.phase) + 1
        after = jnp.where(narrow, PROVED, jnp.where(proof > resolvent.proofs, FAILED, proof))
        phase = jnp.where(converged, after, jnp.where(stuck, FAILED, 0 * proof))
        now = now._replace(proved=proved, phase=jnp.where(active, phase, old.phase))
        if not resolvent.wide:
            usable = wanted & converged & (searches | (old.phase == NEARER))
            verify = partial(verified, resolvent, factors, system, images, new, shifts.at, usable)
            now = self._nearer(old, now._replace(verified=if_any(usable, verify, old.verified)))
        return self.reported(now, is_step)

    def reported(self, now: Search, members: Array) -> Search:
        if now.history is None:
            return now
        at = now.shifts.at
        ends = at.rounded(jnp.stack([at.upper, at.shift, at.lower]))
        upper, shift, lower = self.resolvent.origin + ends
        report = History(upper, shift, lower, upper)
        return now._replace(history=recorded(now.history, report, now.steps, members))

    def _solved(self, old: Search, system: System, factors: Factors) -> Images:
        resolvent, was = self.resolvent, old.shifts.at
        members = self.is_active(old), old.phase > STEP
        task = inverse_iteration.Task(resolvent, factors, system, *members, old.iterates.share)
        if resolvent.wide:
            return inverse_iteration.in_wide(task)

        def is_enough(found: Images) -> Array:
            spread = found.width - jnp.minimum(found.least, found.nearest)
            scale = jnp.maximum(found.least, where(~was.is_first, was.scale))
            top = resolvent.origin + where(~system.at_origin, was.shift) - found.least
            asked = self.options.satisfied(top - 2 * spread, top + spread)
            return asked | (spread <= 4 * resolvent.rounding.attainable * scale)

        return inverse_iteration.in_floats(task, abs(was.lower) + abs(was.scale), is_enough)

    def _is_beyond_floats(self, old: Search, now: Search, system: System, found: Images) -> Any:
        resolvent, was, at = self.resolvent, old.shifts.at, now.shifts.at
        overflows = ~(found.above | found.below) & (was.shift >= was.upper) | jnp.isnan(at.spread)
        stuck = overflows | ~found.above & system.at_origin | (now.steps >= LIMIT)
        if resolvent.problem.exact_products:
            stuck |= at.solved < resolvent.rounding.eps * abs(self.first_bound)
        if not resolvent.bisects:
            stuck |= (now.steps >= PATIENCE) & ~(16 * at.spread < was.spread)
        return stuck

    def _nearer(self, old: Search, now: Search) -> Search:
        """With one more turn, if the shift was too far from the root to verify the vectors."""
        assert now.verified is not None
        at = now.shifts.at
        shift, helps = nearer_shift(self.resolvent, at, now.iterates, now.verified)
        helps &= (now.phase == PROVED) & (old.phase < NEARER)
        shifts = now.shifts._replace(at=at._replace(shift=jnp.where(helps, shift, at.shift)))
        return now._replace(shifts=shifts, phase=jnp.where(helps, NEARER, now.phase))
