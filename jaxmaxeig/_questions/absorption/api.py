"""Mean lifetimes, first-passage times and hitting probabilities."""

from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array, lax

from ..._api.reporting import warn_of_failures
from ..._api.row_sums import despite_row_sums
from ..._core import Options, Status
from ..._forms.convert import real_entries
from ..._forms.generator import Generator
from ..._input.arguments import as_mask, as_rewards
from ..._jax import is_concrete
from ..._jax.batching import any_in_vmap
from ..._jax.devices import beside_its_arguments
from ..._jax.host import on_host, with_namespace
from ..._jax.modes import broadcasting
from ..._programs.answer import answer, transferred
from ..._programs.question import Inputs
from .columns import Columns
from .rewarded import RewardedForm
from .route import ABSORPTION, Means


@beside_its_arguments
def absorption_time(Q: Any, mask: Any = None, reward: Any = None) -> Array:
    """From each state, the mean time until the chain is killed or leaves the mask.

    The time is 0 outside the mask, and infinite where that may never happen. Each time keeps
    its digits, however large. A member of a batch that fails is NaN and, outside `jit`, warns.

    Args:
        Q: A `Generator`, or a matrix that `Generator.from_matrix` takes, of shape (..., n, n).
            Entry (i, j) is the rate from state i to state j. To count the steps of a chain in
            discrete time, pass `Generator.from_probabilities(P)`, or P - I.
        mask: Booleans of shape (..., n), which may be traced. For the mean first passage time to
            some states, leave those out.
        reward: What each state pays in a unit of time, of shape (..., n) and not negative. The
            result is then the mean reward until the end. A batch of rewards shares one
            factorisation.

    Returns:
        An array of shape (..., n). It has no bracket.

    See Also:
        `hitting_probability`, for where the chain ends; `decay_rate`, for the tail of the time.

    Examples:
        >>> Q = [[-1, 1, 0], [3, -4, 1], [0, 3, -3]]
        >>> absorption_time(Q, mask=[True, True, False]).tolist()
        [5.0, 4.0, 0.0]
        >>> absorption_time(Q, mask=[True, True, False], reward=[0, 1, 0]).tolist()
        [1.0, 1.0, 0.0]
    """
    chain = Generator.from_matrix(real_entries(Q, "Q"))
    mask, labels = as_mask(mask, chain.n, chain._labels)
    if reward is None:
        result = _solved(chain, mask, None)
        warn_of_failures(on_host(result.statuses)[..., 0])
        return result.values
    reward = as_rewards(reward, chain.n, labels)
    return _means(chain, mask, reward, Columns.of(reward, chain.shape, mask))


@beside_its_arguments
def hitting_probability(Q: Any, target: Any, mask: Any = None) -> Array:
    """From each state, the chance of reaching the target before being killed or leaving the mask.

    It is 1 on the target, whatever the mask says, and else 0 outside the mask. It is exactly 0
    where the target cannot be reached, and any other entry down to 1e-250 keeps its digits. The
    committor from A to B is `hitting_probability(Q, B, mask=~A)`. A member of a batch that fails
    is NaN and, outside `jit`, warns.

    Args:
        Q: Of shape (..., n, n), as for `absorption_time`. For a matrix P of transition
            probabilities, pass `Generator.from_probabilities(P)`.
        target: Booleans of shape (..., n), which may be traced. Competing fates are a batch of
            targets, with a mask that leaves them all out. They then share one factorisation.
        mask: Booleans of shape (..., n), which may be traced.

    Returns:
        An array of shape (..., n). It has no bracket.

    See Also:
        `absorption_time`, for how long it takes.

    Examples:
        >>> Q = [[-1, 1, 0], [3, -4, 1], [0, 3, -3]]
        >>> hitting_probability(Q, [False, False, True], mask=[False, True, True]).tolist()
        [0.0, 0.25, 1.0]
    """
    chain = Generator.from_matrix(real_entries(Q, "Q"))
    if target is None:
        raise TypeError("target must hold a boolean for each state, got None")
    target, labels = as_mask(target, chain.n, chain._labels, "target")
    mask, _ = as_mask(mask, chain.n, labels)
    together = Columns.of(target, chain.shape, mask)
    apart = together._replace(axes=())
    if mask is None or not together.axes:
        return _means(chain, mask, target, apart)

    # Targets share a factorisation if they leave the same states to be solved for.
    with broadcasting():
        ends = on_host(mask) & on_host(target)
        differ = ends.any(together.axes) != ends.all(together.axes)
    if is_concrete(differ):
        return _means(chain, mask, target, apart if differ.any() else together)
    return lax.cond(
        any_in_vmap(differ),
        lambda: _means(chain, mask, target, apart),
        lambda: _means(chain, mask, target, together),
    )


def _means(chain: Generator, mask: Any, vectors: Any, layout: Columns) -> Array:
    columns = layout.folded(vectors)
    if columns.dtype == bool and mask is not None:
        with broadcasting():
            mask = on_host(mask) | on_host(columns).any(-1)
    result = _solved(chain, mask, columns)
    if is_concrete(result.statuses):
        warn_of_failures(layout.unfolded(np.asarray(result.statuses)[..., None, :])[..., 0])
    return transferred(layout.unfolded(result.values))


def _solved(chain: Generator, mask: Any, columns: Any) -> Means:
    result = answer(ABSORPTION, Inputs(RewardedForm(chain, columns), mask, Options(max_steps=0)))
    if chain._unclear is None:
        return result
    # Births that were only read from the row sums must not make a chance exceed 1.
    chances = columns is not None and columns.dtype == bool
    exceeds = chances and (on_host(result.values) > 1).any((-2, -1))
    result = despite_row_sums(result, chain, mask, result.lifetime, exceeds)
    xp, status, statuses = with_namespace(result.status, result.statuses)
    refused = status[..., None] == Status.ROW_SUMS.value
    return replace(result, statuses=xp.where(refused, Status.ROW_SUMS.value, statuses))
