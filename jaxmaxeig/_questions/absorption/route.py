"""The mean rewards t until a chain is killed: -Q t = b, solved without subtraction.

The time is the reward 1 in every state, and a hitting probability is a reward in the targets.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jax import Array

from ..._core import Options, Progress, Result, Status, is_ok
from ..._core.status import first_of
from ..._jax import control, pytree, xp
from ..._numerics import Wide
from ..._numerics.arrays import concatenate, where
from ..._numerics.bits import is_nonzero
from ..._perron.round_off import despite_round_off
from ..._perron.route import Stage, factorises, first_status, only_multiplies
from ..._problem.paths import Paths
from ..._programs.question import Question
from . import derivatives as rewards
from .by_products import lifetimes, mean_rewards
from .rewarded import Rewarded


@pytree
class Gathered(Progress):
    """`t` has a column for each reward. The `closed` states include all that are never killed.
    A member that was `multiplied` has needed no elimination. A finite reward that is beyond the
    float range has `overflowed` its column.
    The `lifetime` is the longest that counts."""

    t: Array
    overflowed: Array
    closed: Array
    multiplied: Array
    lifetime: Array


@pytree
class Means(Result):
    """Each column of `values` has its own status, in `statuses`."""

    values: Array
    statuses: Array
    lifetime: Array
    status: Array

    _by_state = _differentiable = ("values",)


def _start(Q: Rewarded, options: Options) -> Gathered:
    status = first_status(Q)
    status = xp.where(status == Status.EMPTY_MASK, Status.OK.value, status)
    t = xp.zeros_like(Q.columns)
    return Gathered(status, t, t[0] > 0, Q.states & False, Q.finite & False, t[0, 0] + xp.inf)


def _in_floats(Q: Rewarded, found: Gathered, options: Options) -> Gathered:
    """For a chain that is killed from every state in the end, and has no births."""
    b = Q.masked(Q.ones)[:, None]
    if Q.rewards is not None:
        b = concatenate([b, Q.columns], 1)
    solved = Q.factors().solve(b)
    time = solved[:, 0]
    t = solved[:, -Q.columns.shape[1] :]
    good = Q.all(Q.stored <= 0) & _is_in_range(Q, time)
    if Q.rewards is not None:
        paying = Q.states[:, None] & is_nonzero(Q.columns).any(0)
        good &= (_has_digits(Q, t, time) | ~paying).all((0, 1))
    return found.answer(good, t=t, lifetime=Q.max(time))


def _with_closed_classes(Q: Rewarded, found: Gathered, options: Options) -> Gathered:
    """For a chain with closed classes, from which it is never killed. A regularising killing
    everywhere makes the solves possible, and the pattern says which rewards are infinite."""
    regularisation = Q.closed_class_killing
    factors = Q.killed_at(regularisation).factors()
    paths = Paths.of(Q, factors)

    def solve(b: Array) -> tuple[Array, ...]:
        finite, endless = _fates(Q, paths, b)
        t = time = where(finite, factors.solve(where(finite, b)))
        lost = t * t * regularisation
        good = finite
        if Q.rewards is not None:
            time = where(finite, factors.solve(where(finite, Q.ones)))
            lost = factors.solve(t) * regularisation
            good = _has_digits(Q, t[:, None], time)[:, 0]
        good = Q.all(~finite | good & (lost <= Q.rounding.eps / 4 * t)) & _is_in_range(Q, time)
        return xp.where(endless, xp.inf, t), good, Q.max(time)

    t, good, time = _each_column(solve, Q.columns)
    closed = found.closed if Q.rewards is None else paths.closed()
    return found.answer(
        good.all(0) & Q.all(Q.stored <= 0), t=t, closed=closed, lifetime=time.max(0)
    )


def _in_wide(Q: Rewarded, found: Gathered, options: Options) -> Gathered:
    """An infinitesimal killing everywhere shows which rewards are infinite."""
    dtype = Q.stored.dtype
    wide = Q.widened().killed_at(Wide.infinitesimal(dtype))
    factors = wide.factors()

    def solve(b: Array) -> tuple[Array, ...]:
        exact = Wide.exact(b)
        t = factors.solve(exact)
        vague = wide.solve_error(factors, exact, t) > t * (64 * Q.rounding.solve_tolerance)
        finite = t.e < Wide.infinitesimal(dtype, -0.5).e
        overflowed = ~Q.all(~finite | (t.rounded() < xp.inf))
        return xp.where(finite, t.rounded(), xp.inf), overflowed, Q.all(~vague)

    b = Q.columns if Q.rewards is None else concatenate([Q.masked(Q.ones)[:, None], Q.columns], 1)
    t, overflowed, accurate = _each_column(solve, b)
    status = first_of(
        (~Q.all(factors.pivots > 0), Status.NOT_M_MATRIX),
        (~accurate.all(0), Status.ILL_CONDITIONED),
        otherwise=Status.OK,
    )
    asked = slice(-Q.columns.shape[1], None)
    fields = dict(t=t[:, asked], overflowed=overflowed[asked], closed=t[:, 0] == xp.inf)
    lifetime = Q.max(where(t[:, 0] < xp.inf, t[:, 0]))
    return found.update(found.pending, status=status, lifetime=lifetime, **fields)


def _by_products(Q: Rewarded, found: Gathered, options: Options) -> Gathered:
    """For a graph that elimination would fill in. Its paths are short."""
    paths = Paths.of(Q)

    def solve(b: Array) -> tuple[Array, ...]:
        finite, endless = _fates(Q, paths, b)
        if Q.rewards is None:
            t, error, positive = lifetimes(Q.restricted_to(finite))
        else:
            t, error, positive = mean_rewards(Q.restricted_to(finite).restricted(), b)
        return xp.where(endless, xp.inf, t), error, positive

    t, error, positive = _each_column(solve, Q.columns)
    error, positive = error.max(0), positive.all(0)
    allowed = Q.rounding.ten_digits / 2 if Q.rates.factorises else Q.rounding.widest
    closed = found.closed if Q.rewards is None else paths.closed()
    good = positive & (error < allowed)
    found = found.answer(good, t=t, closed=closed, multiplied=good)
    if Q.rates.factorises:
        return found
    status = xp.where(~positive & (error < 0.5), Status.NOT_M_MATRIX, Status.STALLED)
    return found.update(found.pending, status=status)


def _fates(Q: Rewarded, paths: Paths, b: Array) -> tuple[Array, Array]:
    """The states whose reward is positive and finite, and those whose reward is infinite."""
    paying = Q.states if Q.rewards is None else paths.upstream(is_nonzero(b))
    ending = paths.upstream(is_nonzero(Q.stored) | ~paying)
    endless = paths.upstream(~ending)
    return paying & ~endless, endless


def _each_column(solve: Callable[[Array], tuple[Any, ...]], b: Array) -> tuple[Any, ...]:
    t, *others = control.each(solve, xp.moveaxis(b, 1, 0))
    return xp.moveaxis(t, 0, 1), *others


def _is_in_range(Q: Rewarded, time: Array) -> Array:
    """Whether underflow is harmless. It changes each jump a little."""
    return Q.all((time >= 0) & (_jumps(Q, time) < Q.rounding.eps**2 / Q.rounding.tiny))


def _jumps(Q: Rewarded, time: Array) -> Array:
    return xp.maximum(time, 1) * xp.maximum(Q.max(abs(Q.diagonal)), 1)


def _has_digits(Q: Rewarded, t: Array, time: Array) -> Array:
    """The same for each entry of the columns t. One near the end of the range need not have any."""
    rounding = Q.rounding
    largest = t.max(0)
    lost = (_jumps(Q, time) * Q.size)[:, None] * xp.maximum(largest, 1) * rounding.tiny
    floor = rounding.tiny**0.88 * xp.minimum(largest, 1)
    return (lost <= rounding.eps * t + floor) & (largest < xp.inf)


def _as_means(
    Q: Rewarded, options: Options, dropped: Gathered, flipped: Gathered
) -> tuple[Gathered, Array]:
    """Round-off is harmless if no entry depends on it."""
    t, other = dropped.t, flipped.t
    agree = (t == other) | (abs(t - other) <= Q.rounding.tolerance * xp.fmin(t, other))
    return dropped, Q.all(agree.all(1))


def _result(Q: Rewarded, found: Gathered, options: Options) -> Means:
    status = xp.where(found.status == Status.NO_PERRON, Status.NEGATIVE_RATE.value, found.status)
    t = Q.in_mask(found.t)
    faults = {Status.OVERFLOW: found.overflowed}
    if Q.rewards is not None:
        faults[Status.NEGATIVE_RATE] = Q.in_mask(Q.rewards < 0).any(0)
        faults[Status.NOT_FINITE] = Q.in_mask(~xp.isfinite(Q.rewards)).any(0)
    statuses = xp.broadcast_to(status, t.shape[1:])
    for cause, seen in faults.items():
        statuses = xp.where(seen & is_ok(status), cause.value, statuses)
    if Q.targets is not None:
        t = xp.where(Q.targets, 1, xp.where(Q.all(Q.stored <= 0), xp.minimum(t, 1), t))
    lifetime = t.max((0, 1)) if Q.rewards is None else found.lifetime
    lifetime = xp.where((t == xp.inf).any((0, 1)), xp.inf, lifetime)
    t = xp.where(is_ok(statuses), t, xp.nan)
    return Means(t[:, 0] if Q.rewards is None else t, statuses, lifetime, status)


def _point(Q: Rewarded, found: Gathered) -> rewards.Known:
    t = Q.in_mask(found.t)
    valid = found.ok & _is_in_range(Q, where(t < xp.inf, t).max(1))
    return rewards.Known.of(Q, valid, found.multiplied, t, found.closed)


def _models(Q: Rewarded, known: rewards.Known, result: Means) -> Means:
    t = rewards.differentiable(Q, known, is_ok(result.statuses))
    return replace(result, values=t.reshape(result.values.shape))


ABSORPTION = Question(
    (
        Stage(_by_products, lambda Q: Q.rates.fills, always=True),
        Stage(_in_floats, factorises, always=True, in_numpy=True),
        Stage(_with_closed_classes, factorises, costly=True, in_numpy=True),
        despite_round_off(Stage(_in_wide, factorises), compare=_as_means),
        despite_round_off(Stage(_by_products, only_multiplies), compare=_as_means),
    ),
    _result,
    _point,
    _models,
    _start,
)
