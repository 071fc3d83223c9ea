"""What the nonlinear iteration keeps from step to step, and when it stops."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._core import History, Options, Solution, Status
from ..._core.status import first_of
from ..._jax import pytree
from ..._numerics import Wide
from ..._numerics.arrays import where
from ..._numerics.tolerances import Tolerances
from .ratios import Iterate, spread

# The most that one solve changes log v.
REACH = 100.0
# The least and the most averaged steps after a solve. They remove what it overshoots from state to
# state, and carry a change across states where the Jacobian is blind to it.
SMOOTHING, MOST_SMOOTHING = 16, 4096
# So many steps in a row may improve nothing, and so many may fail to halve the bracket.
STRAYING, PATIENCE = 8, 40


@pytree
class Search:
    """`best` is the iterate with the narrowest ratios, and `report` has the best bounds of all.

    `halved` is the width when it last fell by half. Since then there have been `idle` steps, and
    `fault` is the last of theirs.
    """

    now: Iterate
    best: Iterate
    report: History
    reach: Array
    smoothing: Array
    strayed: Array
    halved: Array
    idle: Array
    fault: Array
    runs_off: Array
    closed: Array
    done: Array

    @classmethod
    def starting(cls, first: Iterate) -> Self:
        zero = jnp.zeros_like(first.fault)
        valid = first.fault == Status.OK
        closed = valid & (first.width <= first.resolution)
        return cls(
            now=first,
            best=first,
            report=_report(first, first.lower, first.upper),
            reach=jnp.full_like(first.width, REACH),
            smoothing=zero + SMOOTHING,
            strayed=zero,
            halved=first.width,
            idle=zero,
            fault=first.fault,
            runs_off=jnp.zeros_like(valid),
            closed=closed,
            done=closed | ~valid,
        )

    @property
    def is_lost(self) -> Array:
        return self.strayed >= STRAYING

    def after(self, new: Iterate, fell_back: Array, options: Options) -> Self:
        valid = new.fault == Status.OK
        past = self.report
        eps = jnp.finfo(new.v.dtype).eps
        lower = jnp.where(valid, jnp.maximum(new.lower, past.lower), past.lower)
        upper = jnp.where(valid, jnp.minimum(new.upper, past.upper), past.upper)
        better = valid & (fell_back | (new.width <= self.best.width + self.best.resolution))
        best = where(better, new, self.best)

        gains = better | (upper - lower < 0.99 * (past.upper - past.lower))
        strayed = jnp.where(gains, 0, jnp.where(valid, self.strayed + 1, STRAYING))
        moved = spread(new.v / self.now.v)
        reach = jnp.where(better, 4 * self.reach, self.reach)
        reach = jnp.where(fell_back, jnp.fmin(self.reach, moved) / 4, reach)
        halves = best.width <= self.halved / 2
        idle = jnp.where(halves, 0, self.idle + 1)
        smoothing = jnp.where(halves, self.smoothing // 2, 4 * self.smoothing)

        # Without a positive eigenvector the ratios can still meet, as entries of v go to zero.
        runs_off = (
            valid
            & (moved > 0.5)
            & (self.now.width < max(4 * Tolerances(new.v.dtype).twelve_digits, 256 * eps))
        )
        at_rounding = (best.width <= best.resolution) | (best.width <= best.allowance) & ~halves
        closed = at_rounding | options.satisfied(best.lower, best.upper) & (moved < 0.1)
        return type(self)(
            now=where(valid, new, best),
            best=best,
            report=_report(best, lower, upper),
            reach=jnp.clip(reach, best.width, REACH),
            smoothing=jnp.clip(smoothing, SMOOTHING, MOST_SMOOTHING),
            strayed=strayed,
            halved=jnp.where(halves, best.width, self.halved),
            idle=idle,
            fault=jnp.where(valid & ~halves, self.fault, new.fault),
            runs_off=runs_off,
            closed=closed,
            done=closed | runs_off | (idle >= max(PATIENCE, options.max_steps // 16)),
        )

    def concluded(self, solution: Solution, options: Options) -> Solution:
        best = self.best
        eps = jnp.finfo(self.best.v.dtype).eps
        out_of_range = (self.fault != Status.OK) & (spread(best.v) > -jnp.log(eps))
        status = first_of(
            (best.fault != Status.OK, best.fault),
            (self.runs_off, Status.NO_POSITIVE_VECTOR),
            (self.closed, Status.OK),
            (~self.done, Status.MAX_STEPS),
            (out_of_range, Status.NO_POSITIVE_VECTOR),
            (self.fault != Status.OK, self.fault),
            otherwise=Status.STALLED,
        )
        return solution.update(
            solution.pending,
            status=status,
            value=self.report.estimate,
            lower=self.report.lower,
            upper=self.report.upper,
            vector=Wide.of(best.v),
            backward_error=best.most * (1 + jnp.minimum(best.width, best.allowance) / eps),
        )


def _report(best: Iterate, lower: Array, upper: Array) -> History:
    estimate = jnp.clip(best.least + (best.most - best.least) / 2, lower, upper)
    return History(estimate, upper, lower, upper)
