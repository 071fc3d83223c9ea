"""R0 with seasons: the 1 / c at which c F(t) - V(t) neither grows nor fades over a period."""

from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import expm

from ..._api.reporting import warn_of_failures
from ..._core import PENDING, Options, Progress, Status, first_of
from ..._derivatives.tangents import ones_where_failed
from ..._input.checks import as_numbers
from ..._jax import is_concrete, pytree
from ..._jax.devices import beside_its_arguments
from ..._numerics import Wide
from ..._numerics.arrays import index, stack, where
from ..._numerics.products import total
from ..._numerics.secant import Rate, sign_change
from ..._perron.route import Stage
from ..._problem import Point
from ..._programs.answer import answer
from ..._programs.question import Inputs, Question
from .derivatives import with_gradient
from .infection import Model, high_power, multiplies, rates_of, slopes
from .periodic import periodic_eig
from .results import Threshold
from .stack import Stack, Stacked, chunk_size, read_stack

MAX_STEPS = 200


@beside_its_arguments
def periodic_reproduction_number(F: Any, V: Any, period: Any) -> Threshold:
    """R0 for dx/dt = (F(t) - V(t)) x, where F and V are constant over T equal parts of a period.

    It is the R for which F / R - V neither grows nor fades over a period. If nothing changes, that
    is `reproduction_number`. For smooth rates, take their values at the middle of each part: the
    error then falls as 1 / T^2.

    Args:
        F: The rates of new infections, all nonnegative: an array of shape (..., T, n, n), a list of
            T matrices, or one of shape (n, n) if they do not change. Entry (i, j) leads from state
            j to state i.
        V: The transitions, likewise: on the diagonal the rate of leaving a state, and off it minus
            the rate of moving from j to i.
        period: Its length, in the rates' unit of time: a positive number, or one for each member.

    Returns:
        A `Threshold`. Its `value` is R0, of shape (...), with its bracket.

    See Also:
        `reproduction_number`; `periodic_eig`, for steps in discrete time.

    Examples:
        >>> F = [[[0.9]], [[0.0]]]
        >>> round(float(periodic_reproduction_number(F, [[0.3]], 365).value), 9)
        1.5
    """
    F, labels, *_ = _square(read_stack(F, "F", lone=True), "F")
    V, *_ = _square(read_stack(V, "V", labels, lone=True), "V")
    if F.shape[-1] != V.shape[-1]:
        raise ValueError(f"F has {F.shape[-1]} states, but V has {V.shape[-1]}")
    parts = {F.shape[-3], V.shape[-3]}
    if len(parts - {1}) > 1:
        raise ValueError(f"F has {F.shape[-3]} parts of the period, but V has {V.shape[-3]}")
    period = as_numbers(period, "period")
    if is_concrete(period) and not period.ndim and not 0 < float(period) < jnp.inf:
        raise ValueError(f"period must be positive and finite, got {period}")
    result = answer(SEASONAL, Inputs(SeasonalRates(F, V=V, period=period), None, Options()))
    warn_of_failures(result.status)
    return result


def _square(reading: Any, name: str) -> Any:
    if not reading.square:
        raise ValueError(f"the matrices of {name} must be square, and have the same states")
    return reading


class SeasonalRates(Stack):
    _ranks: ClassVar[dict[str, int]] = {"matrices": 3, "V": 3, "period": 0}
    V: Any
    period: Any

    @property
    def dtype(self) -> Any:
        return jnp.result_type(self.matrices, self.V)

    @property
    def _work(self) -> int:
        return max(self.matrices.shape[-3], self.V.shape[-3]) * self.n**2


@pytree
class Found(Progress):
    value: Array
    lower: Array
    upper: Array
    steps: Array


def _start(problem: Stacked, options: Options) -> Found:
    F, V, h = rates_of(problem)
    moves = where(index(problem.n, V, 1) != index(problem.n, V, 2), V)
    status = first_of(
        (~(jnp.isfinite(F) & jnp.isfinite(V)).all((0, 1, 2)) | ~jnp.isfinite(h), Status.NOT_FINITE),
        ((F < 0).any((0, 1, 2)) | (h <= 0), Status.NEGATIVE_RATE),
        ((moves > 0).any((0, 1, 2)), Status.NOT_M_MATRIX),
        otherwise=jnp.int32(PENDING),
    )
    zero = jnp.zeros_like(h)
    return Found(status, zero, zero, zero + jnp.inf, 0 * status)


def _solved(problem: Stacked, found: Found, options: Options) -> Found:
    model, rounding = Model.of(ones_where_failed(problem, found.pending)), problem.rounding
    parts = model.F.shape[2]
    breeds = model.cycles.any((0, 1))
    # These are for one period.
    births = total(where(model.cycles[:, :, None], model.F)).max(0).sum(0) * model.h
    leaving = abs(model.losses).mean(0).sum(0) * model.h
    gains = jnp.maximum(-model.losses, 0).max(0).sum(0) * model.h
    # Rounding acts as a change of c by this share.
    share = (parts + 128) * rounding.row

    def growth(c: Array, multiplied: Array) -> Rate:
        end = high_power(model, model.seasons(c), found.pending, vectors=False)
        error = 64 * rounding.row * gains
        multiplied = multiplied | multiplies(end.propagator)
        usable = breeds & ~model.endless & ~multiplied & ~jnp.isnan(end.rate)
        return Rate(end.rate, end.rate - error, end.rate + error, usable, multiplied)

    c = jnp.where(births * leaving > 0, leaving / births, 1)
    end = sign_change(growth, c, births, found.status < PENDING, found.pending, MAX_STEPS, share)
    error = share + rounding.row * abs(jnp.log(end.last))
    lower, upper = where(breeds, ((1 - error) / end.high, (1 + error) / end.low))
    value = where(breeds, jnp.clip(1 / end.root, lower, upper))
    status = first_of(
        (end.rest, Status.NOT_M_MATRIX),
        (model.endless, Status.INFINITE),
        (~breeds | (upper - lower <= jnp.maximum(rounding.widest, 16 * error) * lower), Status.OK),
        (upper < rounding.floor, Status.UNDERFLOW),
        otherwise=Status.ILL_CONDITIONED,
    )
    lower = where(~(end.rest | model.endless), jnp.fmax(lower, 0))
    upper = jnp.where(end.rest | model.endless | jnp.isnan(upper), jnp.inf, upper)
    fields = dict(value=value, lower=lower, upper=upper, steps=end.steps)
    return found.update(found.pending, status=status, **fields)


def _result(problem: Stacked, found: Found, options: Options) -> Threshold:
    failed = jnp.where(found.status == Status.INFINITE, jnp.inf, found.value * jnp.nan)
    value = jnp.where(found.ok, found.value, failed)
    return Threshold(value, found.lower, found.upper, found.steps, found.status)


@pytree
class Gradient(Point):
    """That of R0 by h F and h V, stacked."""

    value: Array
    gradient: Array


def _point(problem: Stacked, found: Found) -> Gradient:
    valid = found.ok & (found.value > 0)
    value = jnp.where(valid, found.value, 1)
    model = Model.of(ones_where_failed(problem, valid))
    by_rates = slopes(model, 1 / value, valid)
    infections = (by_rates * Wide.exact(model.F * model.h)).sum(0).sum(0).sum(0)
    by_F = by_rates / infections * value
    gradient = stack([by_F, -by_F * value]).rounded()
    return Gradient(valid, valid, value, jnp.moveaxis(gradient, 3, 1))


def _models(problem: Stacked, known: Gradient, result: Threshold) -> Threshold:
    F, V, h = rates_of(ones_where_failed(problem, known.valid))
    value = with_gradient(
        _in_floats, h * jnp.stack([F, V]), known.value, known.gradient, known.value
    )
    return replace(result, value=value, lower=value, upper=value)


def _in_floats(rates: Array, known: Array) -> Array:
    def growth(R: Array) -> Array:
        seasons = jax.vmap(lambda M: expm(M, max_squarings=32))(rates[0] / R - rates[1])
        # The absolute value clears round-off below zero, and keeps the derivatives.
        return periodic_eig(seasons + lax.stop_gradient(abs(seasons) - seasons)).value - 1

    return lax.custom_root(growth, known, lambda _, R: R, lambda slope, y: y / slope(known * 0 + 1))


SEASONAL = Question((Stage(_solved, always=True),), _result, _point, _models, _start, chunk_size)
