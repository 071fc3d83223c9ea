"""Algorithm 2, Noda's iteration, kept safe by bisection. It runs in floats or in wide numbers.

Each turn factorises the shifted matrix, and solves for the iterate. That only proposes vectors:
the bracket comes from them and the caller's own matrix. If it is not narrow once they have
converged, the last turns solve for vectors that prove a better one.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Number
from ..._arithmetic.arrays import where
from ..._arithmetic.units import Unit
from ..._core import History, Options, Solution, iterate
from ..._plumbing import barrier, if_any, pytree
from ..._problem import Factors
from . import inverse_iteration
from .iterates import Images, Iterates, Start, System
from .resolvent import Resolvent
from .shifts import Shifts
from .vouching import Vouched, shift_for_left, vouched

# Floats leave a member to the wide pass after so many steps.
LIMIT = 48
# From this step on they also leave one whose ratios close slowly, unless they bisect.
PATIENCE = 8
# The number of the turn that only serves the left vector. Those of the proofs come before it.
LEFT = 3


@pytree
class Search:
    """`proved` has the bounds that hold, which may be `narrow`. `proof` numbers the turns after the
    iterates have converged, and is 0 before."""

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


def searched(
    resolvent: Resolvent, start: Start, solution: Solution, options: Options
) -> tuple[Search, Solution]:
    iterates, interval = resolvent.start(start)
    no, unknown = jnp.zeros_like(solution.pending), jnp.full_like(resolvent.origin, jnp.inf)
    first = Search(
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
    loop = _Loop(resolvent, options, solution.pending, start.upper)
    return iterate(loop.turn, first, solution, options)


@dataclass(frozen=True)
class _Loop:
    resolvent: Resolvent
    options: Options
    pending: Array
    first_bound: Array

    def turn(self, old: Search) -> Search:
        resolvent = self.resolvent
        system = resolvent.system(old.iterates, old.shifts.at, old.shifts.first, old.proof)
        factors = resolvent.rates.factor_scaled(system.h, system.rule)
        images = self._solved(old, system, factors)
        new, found = barrier(resolvent.iterates(system, images, old.iterates))
        shifts, converged = old.shifts.after(resolvent, self.options, found, system.fresh)

        # A proof changes nothing, unless it has just cleared the iterates of their errors.
        searches = barrier(old.is_step | system.fresh & ~old.iterates.sure)
        iterates = where(found.above & searches, new, old.iterates)
        shifts, converged = barrier(where(searches, shifts, old.shifts)), converged | ~searches
        steps = old.steps + old.is_step.astype(old.steps.dtype)
        now = replace(old, iterates=iterates, shifts=shifts, steps=steps)
        stuck = not resolvent.wide and self._is_beyond_floats(old, now, system, found)

        last = ~converged & (stuck | (steps >= self.options.max_steps))
        wanted = self.pending & ~old.done & found.above
        wanted = barrier(wanted & (converged | last | resolvent.wide & system.fresh))

        def certified(known: tuple[Number, Array]) -> tuple[Number, Array]:
            proved, narrow = resolvent.bracket(system, images, new, shifts.at, old.proved, last)
            narrow |= self.options.satisfied(*old.origin + Unit.rounded(proved))
            return where(wanted, (proved, narrow & converged), known)

        proved, narrow = if_any(wanted & ~old.narrow, certified, (old.proved, old.narrow))
        proof = jnp.where(searches, system.fresh.astype(old.proof.dtype), old.proof) + 1
        now = replace(now, proved=proved, narrow=narrow | old.narrow)
        more = ~now.narrow & (proof <= resolvent.proofs)
        now = replace(now, proof=where(converged & more, proof))
        now = replace(now, done=jnp.where(converged, ~more, stuck))
        if resolvent.wide:
            return now
        usable = wanted & converged & (searches | (old.proof == LEFT))
        vouch = partial(vouched, resolvent, factors, system, images, new, shifts.at, usable)
        return self._for_left(old, replace(now, vouched=if_any(usable, vouch, old.vouched)))

    def _solved(self, old: Search, system: System, factors: Factors) -> Images:
        resolvent, was = self.resolvent, old.shifts.at
        active, share = self.pending & ~old.done, old.iterates.share
        task = inverse_iteration.Task(resolvent, factors, system, active, ~old.is_step, share)
        if resolvent.wide:
            return inverse_iteration.in_wide(task)

        def is_enough(found: Images) -> Array:
            spread = found.width - jnp.minimum(found.least, found.nearest)
            scale = jnp.maximum(found.least, where(~old.shifts.first, was.scale))
            top = resolvent.origin + where(~system.fresh, was.shift) - found.least
            asked = self.options.satisfied(top - 2 * spread, top + spread)
            return asked | (spread <= 4 * resolvent.rounding.noise * scale)

        return inverse_iteration.in_floats(task, was.drop + was.scale, is_enough)

    def _is_beyond_floats(self, old: Search, now: Search, system: System, found: Images) -> Any:
        resolvent, was, at = self.resolvent, old.shifts.at, now.shifts.at
        overflows = ~(found.above | found.below) & (was.shift >= was.upper)
        stuck = overflows | ~found.above & system.fresh | (now.steps >= LIMIT)
        if resolvent.problem.exact_products:
            stuck |= at.scale < resolvent.rounding.eps * abs(self.first_bound)
        if not resolvent.bisects:
            stuck |= (now.steps >= PATIENCE) & ~(16 * at.spread < was.spread)
        return stuck

    def _for_left(self, old: Search, now: Search) -> Search:
        """With one more turn, if the shift was too far from the root to give the left vector."""
        assert now.vouched is not None
        if now.vouched.left is None:
            return now
        at = now.shifts.at
        shift, lacks = shift_for_left(self.resolvent, at, now.iterates, now.vouched)
        lacks &= now.narrow & (old.proof < LEFT)
        shifts = now.shifts._replace(at=at._replace(shift=jnp.where(lacks, shift, at.shift)))
        proof = jnp.where(lacks, LEFT, now.proof)
        return replace(now, shifts=shifts, proof=proof, done=now.done & ~lacks)
