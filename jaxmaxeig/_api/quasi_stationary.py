"""The quasi-stationary law: the left vector, with sum 1."""

from typing import Any

from jax import Array

from .._forms.conventions import check_rows, check_uniqueness
from .._forms.convert import wrapped
from .._forms.generator import Generator
from .._plumbing.host import on_device, with_namespace
from .arguments import as_mask
from .solve import max_eig


def quasi_stationary(Q: Any, **keywords: Any) -> Array:
    """The probability of each state of a killed chain, given that it has survived for long.

    If nothing is killed, this is the stationary law. For a `Generator`, even the smallest entries
    keep their digits. A member of a batch that fails is NaN. Outside `jit`, it warns if the law is
    not unique, or if the matrix looks transposed.

    Args:
        Q: Rates or transition probabilities; entry (i, j) leads from state i to state j.
        **keywords: Those of `max_eig`, such as `mask`.

    Examples:
        >>> quasi_stationary([[-1, 1], [3, -3]]).round(12).tolist()
        [0.75, 0.25]
    """
    matrix = wrapped(Q)
    pair = max_eig(matrix, left=True, **keywords)
    # A generator's rates were looked at when it was made.
    if not isinstance(matrix, Generator):
        check_rows(matrix)
    check_uniqueness(matrix, as_mask(keywords.get("mask"), matrix)[0], pair)
    _, law = with_namespace(pair.left_vector)
    return on_device(law / law.sum(-1, keepdims=True))
