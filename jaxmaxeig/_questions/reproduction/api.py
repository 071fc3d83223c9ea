"""The basic reproduction number."""

from typing import Any

from ..._api.reporting import labelled, warn_of_failures
from ..._api.row_sums import despite_row_sums, time_of
from ..._core import Eigenpair, Options
from ..._forms.convert import real_entries
from ..._forms.generator import Generator
from ..._input.labels import aligned
from ..._jax.devices import beside_its_arguments
from ..._jax.host import on_host
from ..._programs.answer import answer
from ..._programs.question import Inputs
from .form import PencilForm
from .route import REPRODUCTION


@beside_its_arguments
def reproduction_number(F: Any, V: Any, *, left: bool = False) -> Eigenpair:
    """R0: the maximal eigenpair of the next-generation matrix F V^-1.

    Column j is the state that an individual is in, and row i the state that it feeds, as in
    dx/dt = (F - V) x. `vector` then says how new infections are spread over the states.
    Transposing both matrices leaves R0 as it is. They may have different forms.

    Args:
        F: The rates of new infections or births, all nonnegative: a matrix of shape (..., n, n), as
            for `max_eig`.
        V: The transitions, of shape (..., n, n): on the diagonal the rate of leaving a state, and
            off it minus the rate of moving from j to i. For a population in discrete time it is I
            minus the survival matrix. If some never leave and go on breeding, the status is
            `INFINITE`, and the value infinity. If some moves are far faster than recovery, a
            `Generator` Q in its place keeps all digits. It stands for V = -Q, so its rows lead to
            its columns, and those of F must do the same.
        left: A bool: also compute `left_vector`, the reproductive values.

    Returns:
        An `Eigenpair`. Its `value` is R0, of shape (...), with its bracket. Its vectors have the
        shape (..., n).

    See Also:
        `max_eig`, if you have the next-generation matrix itself, or for the growth rate of F - V.

    Examples:
        >>> F, V = [[0, 0.33], [0, 0]], [[0.2, 0], [-0.2, 0.11]]
        >>> round(float(reproduction_number(F, V).value), 12)
        3.0
    """
    if isinstance(F, Generator):
        raise TypeError("F must be nonnegative, so it cannot be a Generator")
    F = real_entries(F, "F")
    V, labels = aligned(V, "V", 2, F._labels)
    V = real_entries(V, "V")
    pencil = PencilForm(F._labelled(labels), V)
    result = answer(REPRODUCTION, Inputs(pencil._as_leaves(), None, Options(left=bool(left))))
    if isinstance(V, Generator) and V._unclear is not None:
        result = despite_row_sums(result, V, None, time_of(on_host(V.killing).min(-1).clip(0)))
    warn_of_failures(result.status, result.vector)
    return labelled(result, pencil)
