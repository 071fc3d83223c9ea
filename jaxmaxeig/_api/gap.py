"""The spectral gap."""

from typing import Any

from .._core import Eigenpair
from .._forms.convert import real_entries
from .._input.conventions import check_signs
from .._programs.gap import gap_of
from .reporting import labelled, warn_of_failures


def spectral_gap(A: Any) -> Eigenpair:
    """The maximal eigenvalue minus the next largest real part: how fast a chain forgets its start.

    For a tridiagonal matrix the bracket holds the gap; for any other it is an estimate. The result
    is `ok` if about six digits are certain.

    Args:
        A: A real matrix. If it is tridiagonal or reversible it may have any size, and otherwise up
            to 512 states. Pass a `Generator` to keep the digits of a tiny gap.

    Returns:
        An `Eigenpair` whose `value` is the gap. `vector` is the second eigenvector, with its
        largest entry positive, and `log_vector` has the logarithms of its magnitudes. Both are NaN
        if that vector is complex or fails its check.

    Examples:
        >>> round(float(spectral_gap([[-1, 1], [3, -3]]).value), 12)
        4.0
    """
    matrix = real_entries(A, "the matrix")
    if matrix.n < 2:
        raise ValueError("a matrix with one state has no second eigenvalue, and so no gap")
    check_signs(matrix)
    result = gap_of(matrix._bare())
    warn_of_failures(result.status)
    return labelled(result, matrix)
