"""From a gap and its error to the result."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from ..._core import Eigenpair, Status
from ..._derivatives.rule import moving
from ..._problem import Problem


def judged(found: Eigenpair, error: Array, given: Array, n: int) -> Eigenpair:
    """With its bracket widened by both errors, and failed if the first leaves too few digits."""
    eps = jnp.finfo(found.value.dtype).eps
    error, given, known = lax.stop_gradient((error, given, found))
    narrow = known.upper - known.lower + 2 * error <= max(eps**0.38, 64 * n * eps) * known.value
    status = jnp.where(found.ok & ~narrow, Status.ILL_CONDITIONED, found.status)
    lower, upper = found.lower - (error + given), found.upper + (error + given)
    lower, upper = jnp.where(lower >= 0, lower, 0), jnp.where(upper >= 0, upper, jnp.inf)
    return replace(found, lower=lower, upper=upper, status=status.astype(jnp.int32))


def with_cause(result: Eigenpair, A: Problem) -> Eigenpair:
    """A failure's true cause may be a negative rate."""
    negative = (lax.stop_gradient(A.rates).negativity() < 0).any()
    blamed = negative & ~result.ok & (result.status != Status.NOT_FINITE)
    return replace(
        result, status=jnp.where(blamed, Status.NEGATIVE_RATE, result.status).astype(jnp.int32)
    )


def signed_unit(v: Array, known: Array) -> Array:
    """Of length 1, with its largest entry positive; of near ties, the last."""
    v = jnp.where(known, v, 1)
    v /= lax.stop_gradient(v[(abs(v) * jnp.linspace(1, 1.001, len(v), dtype=v.dtype)).argmax()])
    return v / jnp.linalg.norm(v)


def reported(
    result: Eigenpair, gap: Array, vector: Array, sound: Array, real: Array, smooth: Array
) -> Eigenpair:
    """With the derivatives of `gap` where it is `sound`, with the vector where it is `real`, and
    with its derivatives where it is `smooth`."""
    known, unit = lax.stop_gradient((result, vector))
    value = moving(jnp.where(known.ok, known.value, jnp.nan), gap, sound)
    lower, upper = (moving(bound, gap, sound) for bound in (known.lower, known.upper))
    logs = jnp.log(abs(jnp.where(vector == 0, 1, vector)))
    unit = jnp.where(real, unit, jnp.nan)
    vector, logs = (
        moving(unit, vector, real & smooth),
        moving(jnp.log(abs(unit)), logs, real & smooth),
    )
    return Eigenpair(value, vector, logs, None, lower, upper, known.steps, known.status, None)
