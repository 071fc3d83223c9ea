"""The leading eigenvalues, the timescales and the spectral gap."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from jax import Array

from .._api.reporting import labelled, warn_of_failures, warn_of_lost_columns, warn_of_lost_times
from .._api.row_sums import despite_row_sums, time_of
from .._core import Eigenpair, Options
from .._forms.convert import real_entries
from .._forms.generator import Generator, rates_of
from .._forms.matrix import Matrix
from .._input.arguments import as_mask
from .._input.checks import as_count, as_numbers, check_allocation
from .._jax import is_concrete
from .._jax.devices import beside_its_arguments
from .._jax.host import on_device, on_host, with_namespace
from .._jax.modes import broadcasting
from .._programs.answer import answer
from .._programs.question import Inputs, Question
from . import birth_death
from .chain import KilledChainForm, Wanted
from .questions import GAP, SPECTRUM, TIMESCALES
from .result import Spectrum

# Beyond so many states, no more than so many eigenvalues can be asked for.
LARGE, MOST = 2048, 100
# The search holds about so many vectors for each eigenvalue.
VECTORS = 24


@beside_its_arguments
def leading_eig(
    A: Any,
    k: int,
    *,
    which: Literal["real", "modulus"] = "real",
    mask: Any = None,
    left: bool = False,
) -> Spectrum:
    """The k eigenvalues of largest real part or modulus, with their vectors and errors.

    The maximal one comes first, and a repeated one as often as it occurs. The slow rates of a
    reversible `Generator` keep eight digits or more, however small they are. The result is `ok` if
    about six are certain. An eigenvalue that is not simple has NaN for its derivatives.

    Args:
        A: A real matrix of shape (..., n, n), as for `max_eig`. Beyond 1024 states, its entries off
            the diagonal must not be negative.
        k: How many: a Python integer, of at most 100 if there are over 2048 states.
        which: "real" for a matrix of rates, and "modulus" for one step in discrete time. A
            `Generator` then stands for P - I, and its eigenvalues are ranked as those of P.
        mask: Booleans of shape (..., n), as for `max_eig`.
        left: A bool: also compute `left_vectors`.

    Returns:
        A `Spectrum`. Its `values` and `errors` have the shape (..., k), and its vectors (..., n,
        k). The errors are estimates, and no bounds.

    See Also:
        `max_eig`, for the first eigenvalue with a bracket; `timescales` and `spectral_gap`.

    Examples:
        >>> values = leading_eig([[0, 4], [0.5, 1]], 2, which="modulus").values
        >>> print(f"damping ratio {abs(values[0] / values[1]):.6f}")
        damping ratio 2.000000
    """
    if which not in ("real", "modulus"):
        raise ValueError(f'which must be "real" or "modulus", got {which!r}')
    matrix = real_entries(A, "the matrix")
    modulus = which == "modulus"
    wanted = Wanted(as_count(k, "k", 1), modulus, int(modulus and isinstance(matrix, Generator)))
    result = _asked(SPECTRUM, matrix, wanted, mask, vectors=True)
    result = result if left else replace(result, left_vectors=None)
    warn_of_failures(result.status)
    warn_of_lost_columns(result.status, result.vectors, result.left_vectors)
    return labelled(result, matrix)


@beside_its_arguments
def timescales(A: Any, k: int, *, lag: Any = None, mask: Any = None) -> Array:
    """The k slowest relaxation times, the slowest first.

    For the eigenvalues of `leading_eig`, they are 1 / (λ₀ - Re λⱼ). A conjugate pair gives the same
    time twice. A time is infinite for each further closed class of a chain, and for each further
    phase of a periodic one. It is NaN if fewer than six digits are certain, with a warning outside
    `jit`.

    Args:
        A: A real matrix of shape (..., n, n), as for `leading_eig`. Pass a `Generator` to keep the
            digits of a very long time.
        k: How many: a Python integer, less than the number of states.
        lag: A positive number, or one for each member. If given, A is one step of this length, such
            as a matrix of transition probabilities. A `Generator` then stands for P - I. The times
            are lag / log(λ₀ / abs(λⱼ)), the implied timescales of a Markov state model.
        mask: Booleans of shape (..., n), as for `max_eig`.

    Returns:
        An array of shape (..., k). It has no bracket.

    See Also:
        `leading_eig`, for the modes themselves; `spectral_gap`; `plot.timescales`.

    Examples:
        >>> timescales([[-1, 1], [3, -3]], 1).round(12).tolist()
        [0.25]
        >>> timescales([[0.9, 0.1], [0.3, 0.7]], 1, lag=10).round(4).tolist()
        [19.5762]
    """
    matrix = real_entries(A, "the matrix")
    stepped = lag is not None
    lag = _as_lag(lag) if stepped else None
    offset = int(stepped and isinstance(matrix, Generator))
    wanted = Wanted(as_count(k, "k", 1) + 1, modulus=stepped, offset=offset, period=stepped)
    result = _asked(TIMESCALES, matrix, wanted, mask, vectors=False)
    warn_of_failures(result.status)
    if lag is None:
        return result.values
    warn_of_lost_times(result.status, result.values)
    xp, steps, lag = with_namespace(result.values, lag)
    with broadcasting():
        return on_device(steps * xp.where(lag > 0, lag, np.nan).astype(steps.dtype)[..., None])


@beside_its_arguments
def spectral_gap(A: Any) -> Eigenpair:
    """The maximal eigenvalue minus the next largest real part: how fast a chain forgets its start.

    For a tridiagonal matrix the bracket holds the gap; for any other it is the estimate of
    `leading_eig`. The result is `ok` if about six digits are certain.

    Args:
        A: A real matrix of shape (..., n, n), as for `leading_eig`. Pass a `Generator` to keep the
            digits of a tiny gap.

    Returns:
        An `Eigenpair` whose `value` is the gap, of shape (...). `vector`, of shape (..., n), is the
        second eigenvector, with its largest entry positive, and `log_vector` has the logarithms of
        its magnitudes. Both are NaN if that vector is complex or fails its check.

    See Also:
        `timescales`, for discrete time or several modes; `leading_eig`.

    Examples:
        >>> round(float(spectral_gap([[-1, 1], [3, -3]]).value), 12)
        4.0
    """
    matrix = real_entries(A, "the matrix")
    if matrix.n < 2:
        raise ValueError("a matrix with one state has no second eigenvalue, and so no gap")
    if rates_of(matrix)._is_tridiagonal():
        form = KilledChainForm(matrix, Wanted(2))
        result = _despite_row_sums(birth_death.gap_of(matrix, form), matrix, form, None)
    else:
        result = _asked(GAP, matrix, Wanted(2), None, vectors=True)
    warn_of_failures(result.status)
    return labelled(result, matrix)


def _asked(question: Question, matrix: Matrix, wanted: Wanted, mask: Any, vectors: bool) -> Any:
    mask, _ = as_mask(mask, matrix.n, matrix._labels)
    n = matrix.n
    if mask is not None and mask.ndim == 1 and is_concrete(mask):
        n = int(np.count_nonzero(mask)) or n
    if wanted.k > n:
        raise ValueError(f"k is too large: it needs {wanted.k} eigenvalues, of only {n} states")
    if wanted.k > MOST and matrix.n > LARGE:
        raise ValueError(
            f"k is too large: it needs {wanted.k} eigenvalues, and the limit is {MOST} for a "
            f"matrix with over {LARGE} states"
        )
    shape = matrix.n, min(VECTORS * wanted.slots(matrix.n), matrix.n)
    check_allocation(f"the search for {wanted.k} eigenvalues", shape, matrix.dtype, "ask for fewer")
    form = KilledChainForm(matrix, wanted)
    result = answer(question, Inputs(form, mask, Options(left=vectors)))
    return _despite_row_sums(result, matrix, form, mask)


def _despite_row_sums(result: Any, matrix: Matrix, form: KilledChainForm, mask: Any) -> Any:
    if form.chain._unclear is None:
        return result
    if isinstance(result, Eigenpair):
        time = time_of(result.value)
    elif isinstance(result, Spectrum):
        values = on_host(result.values)
        time = time_of(abs(values[..., 1:] - values[..., :1]).min(-1, initial=np.inf))
    else:
        time = on_host(result.values)[..., 0]
    return despite_row_sums(result, form.chain._labelled(matrix._labels), mask, time)


def _as_lag(lag: Any) -> Any:
    array = as_numbers(lag, "lag")
    if array.dtype.kind == "c" or (is_concrete(array) and not (np.asarray(array) > 0).all()):
        raise ValueError(f"lag must be positive, got {lag}")
    return array
