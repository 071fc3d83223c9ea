"""The reproduction number of the entries that a control can reach."""

from typing import Any

import numpy as np
from jax import lax

from ..._api.reporting import labelled, warn_of_failures
from ..._api.row_sums import refusing
from ..._api.solve import quietly
from ..._core import Eigenpair, Options, Status
from ..._forms.dense import Dense
from ..._input.arguments import as_booleans
from ..._input.labels import aligned
from ..._jax.devices import beside_its_arguments
from ..._jax.host import with_namespace
from ..._jax.modes import broadcasting, with_placeholders
from ..._perron.auto import Auto
from ..._programs.answer import answer
from ..._programs.question import Inputs
from ..reproduction.form import PencilForm
from ..reproduction.route import REPRODUCTION
from .stack import read_matrix


@beside_its_arguments
@broadcasting()
@with_placeholders()
@np.errstate(all="ignore")
def target_reproduction_number(K: Any, target: Any) -> Eigenpair:
    """The factor by which the targeted entries of K must fall, for the infection to stop spreading.

    With C those entries, it is the maximal eigenvalue of C (I - K + C)^-1. If the other entries
    sustain the infection by themselves, the status is `INFINITE`, and the value infinity. For a
    whole row or column it is the type reproduction number.

    Args:
        K: The next-generation matrix, nonnegative and of shape (..., n, n). Entry (i, j) counts the
            infections in group i that one in group j causes.
        target: Booleans of shape (..., n, n), true for the entries that the control lowers. The
            shape (n, 1) marks whole rows, and (1, n) whole columns.

    Returns:
        An `Eigenpair`. Its `value`, with a bracket, has the shape (...). Its `vector`, of shape
        (..., n), says how the targeted infections are spread over the groups.

    See Also:
        `reproduction_number`; `max_eig`, for the R0 of K itself.

    Examples:
        >>> K, target = [[2, 1], [1, 0.5]], [[True, True], [False, False]]
        >>> round(float(target_reproduction_number(K, target).value), 12)
        4.0
    """
    K, labels = read_matrix(K, "K")
    target, labels = aligned(target, "target", 2, labels)
    target, n = as_booleans(target, "target"), K.shape[-1]
    if target.shape[-2:] not in [(n, n), (n, 1), (1, n)]:
        raise ValueError(
            f"target must have shape (..., {n}, {n}), or ({n}, 1) for whole rows, or (1, {n}) for "
            f"whole columns; got shape {target.shape}"
        )
    xp, K, target = with_namespace(K, target)
    # A negative entry gets its status as one of F.
    target = target | (K < 0)
    targeted, rest = xp.where(target, K, 0), xp.where(target, 0, K)

    known = rest if xp is np else lax.stop_gradient(rest)
    root = quietly(Dense(known), method=Auto(rescue=False))
    _, lower, upper, status = with_namespace(root.lower, root.upper, root.status)
    sustained = (lower >= 1) | (status == Status.OK.value) & (upper >= 1)
    V = xp.eye(n, dtype=K.dtype) - xp.where(sustained[..., None, None], 0, rest)
    pencil = PencilForm(Dense(targeted), Dense(V))
    result = answer(REPRODUCTION, Inputs(pencil._as_leaves(), None, Options()))

    host, status, sustained = with_namespace(result.status, sustained)
    endless = sustained & (status == Status.OK.value) | (status == Status.NOT_M_MATRIX.value)
    if host is not np or endless.any():
        result = refusing(result, endless, Status.INFINITE, value=np.inf, lower=0, upper=np.inf)
    warn_of_failures(result.status, result.vector)
    return labelled(result, pencil._labelled(labels))
