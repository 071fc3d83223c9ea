"""An answer is refused if it depends on a row sum that the data leave unclear."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core import Eigenpair, Status
from .._core.status import SolveWarning, warn
from .._derivatives.tangents import with_tangent
from .._forms.generator import Generator
from .._input.row_sums import Reading
from .._jax import is_concrete
from .._jax.host import on_device, on_host, untraced, with_namespace
from .._jax.modes import broadcasting
from .._numerics.tolerances import Tolerances


def time_of(rate: Any) -> Any:
    with np.errstate(all="ignore"):
        return 1 / abs(on_host(rate))


@broadcasting()
def despite_row_sums(
    result: Any, chain: Generator, mask: Any, time: Any, wrong: Any = False
) -> Any:
    """A killing moves the answer by its rate times the `time` for which it acts.

    That is NaN where the solve has failed. The members that are `wrong` are refused in any case.
    """
    unclear = untraced(chain._unclear)
    if is_concrete((unclear, wrong)) and not (np.any(unclear) or np.any(wrong)):
        return result
    unclear = lax.stop_gradient(unclear if mask is None else jnp.where(mask, unclear, 0))
    most = unclear.max(-1)
    negligible = (most == 0) | (
        most * lax.stop_gradient(time) <= Tolerances(most.dtype).vector_tolerance
    )
    refused = (~negligible | wrong) & (result.status != Status.NOT_FINITE.value)
    _name_the_row(chain, unclear, refused)

    if isinstance(result, Eigenpair):
        result = replace(result, lower=result.lower - 2 * most, upper=result.upper + 2 * most)
    return refusing(result, refused, Status.ROW_SUMS)


@broadcasting()
def as_stored(rate: Eigenpair, found: Reading) -> Eigenpair:
    """With a bracket that also holds for the matrix whose row sums were read.

    Each sum was moved or has rounded. That of a killing moves the rate by no more than its own
    share.
    """
    arrays = untraced((found.killing, found.moved, rate.value))
    xp, killing, moved, value = with_namespace(
        *(arrays if is_concrete(arrays) else lax.stop_gradient(arrays))
    )
    eps = float(np.finfo(moved.dtype).eps)
    killing = xp.where(xp.isfinite(killing), killing, 0)
    births = 2 * eps * xp.maximum(-killing, 0).max(-1)
    error = 2 * moved.max(-1) + births
    # Births may dwarf the whole diagonal, whose digits are then lost in the row sums.
    lost = births > Tolerances(moved.dtype).vector_tolerance * xp.maximum(
        abs(value), killing.max(-1)
    )
    xp, lower, upper = with_namespace(rate.lower, rate.upper)
    lower, upper = (
        lower * (1 - eps * xp.sign(lower)) - error,
        upper * (1 + eps * xp.sign(upper)) + error,
    )
    rate = replace(rate, lower=on_device(lower), upper=on_device(upper))
    return (
        rate
        if is_concrete(lost) and not lost.any()
        else refusing(rate, lost, Status.ILL_CONDITIONED)
    )


def refusing(result: Any, refused: Any, cause: Status, **values: float) -> Any:
    """Its fields become NaN, or get these `values`. A bracket stands, if it gets none."""

    def unless_refused(name: str, x: Any) -> Any:
        stands = ~refused.reshape(refused.shape + (1,) * (x.ndim - refused.ndim))
        return with_tangent(
            jnp.where(stands, lax.stop_gradient(x), values.get(name, jnp.nan)), x, stands
        )

    names = (
        name for name in result._differentiable if name in values or name not in ("lower", "upper")
    )
    fields = {
        name: jax.tree.map(partial(unless_refused, name), getattr(result, name)) for name in names
    }
    return replace(result, status=jnp.where(refused, cause.value, result.status), **fields)


def _name_the_row(chain: Generator, unclear: Any, refused: Any) -> None:
    """That of the first member which is refused. With no unclear sum, the cause is a birth."""
    killing = untraced(chain.killing)
    if not (is_concrete((killing, unclear, refused)) and np.any(refused)):
        return
    member = np.unravel_index(np.argmax(refused), refused.shape)
    unclear, killing = (
        np.broadcast_to(x, (*refused.shape, chain.n))[member] for x in (unclear, killing)
    )
    missed = np.where(unclear == np.inf, -killing, unclear) if unclear.any() else -killing
    row = int(missed.argmax())
    where = f" of member {', '.join(map(str, member))}" if member else ""
    if missed[row] > 0:
        warn(
            f"the sum of {chain._row(row)}{where} is off by {missed[row]:.1e}. If that is only "
            f"rounding, pass tol={1.5 * missed[row]:.1e}",
            SolveWarning,
        )
