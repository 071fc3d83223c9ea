"""The spectral gap."""

from typing import Any

from .._core import Eigenpair
from .._programs.gap import gap_of
from .arguments import real_entries
from .reporting import labelled, warn_of_failures


def spectral_gap(A: Any) -> Eigenpair:
    """The maximal eigenvalue minus the next largest real part: how fast a chain forgets its start.

    For tridiagonal input it takes O(n), and the bracket holds the gap. Reversible input may have
    any form and size, and other input up to 512 states; their brackets are estimates. Pass a
    `Generator` to get a tiny gap to full relative accuracy. It is `ok` with six certain digits.

    `vector` is the second eigenvector, with its largest entry positive, and `log_vector` has the
    logarithms of its magnitudes. Both are NaN if that vector is complex or cannot be vouched for.

    >>> round(float(spectral_gap([[-1, 1], [3, -3]]).value), 12)
    4.0
    """
    matrix = real_entries(A, "the matrix")
    if matrix.n < 2:
        raise ValueError("a matrix with one state has no second eigenvalue, and so no gap")
    result = gap_of(matrix._bare())
    warn_of_failures(result.status, stacklevel=3)
    return labelled(result, matrix)
