"""The quasi-stationary law: the left vector, with sum 1."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .._core import Eigenpair, Status
from .._forms.convert import real_entries, shows_real_entries, wrapped
from .._forms.dense import SMALL, Dense
from .._forms.generator import Generator, rates_of
from .._forms.matrix import Matrix
from .._input.afterwards import check_uniqueness
from .._input.arguments import as_mask
from .._input.conventions import check_orientation
from .._methods.auto.route import Auto
from .._methods.auto.stationary import Stationary
from .._plumbing import is_concrete
from .._plumbing.host import on_device, untraced, with_namespace
from .._plumbing.placement import beside_its_arguments
from .reporting import lost_vectors, warn_of_failures
from .solve import quietly


@beside_its_arguments
def quasi_stationary(Q: Any, **keywords: Any) -> Array:
    """The probability of each state of a killed chain, given that it has survived for long.

    If nothing is killed, this is the stationary distribution. Entries down to 1e-260 keep their
    digits. A member of a batch is NaN if it fails, or if fewer than six digits are certain. Outside
    `jit` that warns, as does a law that is not unique, or a matrix that looks transposed.

    Args:
        Q: A `Generator`, or a matrix of rates or transition probabilities, of shape (..., n, n).
            Entry (i, j) leads from state i to state j. A row that sums to 0 or 1 but for rounding
            counts as doing so exactly.
        **keywords: Those of `max_eig`, such as `mask`.

    Returns:
        An array of shape (..., n) that sums to 1 along its last axis. It has no bracket.

    See Also:
        `decay_rate`, for how fast the chain dies out; `timescales`, for how soon it reaches this
        law.

    Examples:
        >>> quasi_stationary([[-1, 1], [3, -3]]).round(12).tolist()
        [0.75, 0.25]
    """
    matrix = wrapped(Q)
    # A generator's rates were looked at when it was made.
    plain = not isinstance(matrix, Generator)
    if plain:
        check_orientation(matrix, 0, 1)
    if plain and shows_real_entries(matrix) and isinstance(keywords.get("method") or Auto(), Auto):
        matrix, pair = _as_a_chain(real_entries(matrix, "Q"), keywords)
    else:
        pair = _with_left(matrix, keywords)
    warn_of_failures(pair.status, pair.left_vector)
    mask, _ = as_mask(keywords.get("mask"), matrix.n, matrix._labels)
    if mask is not None or not rates_of(matrix)._has_one_closed_class():
        check_uniqueness(matrix, mask, pair)
    _, law = with_namespace(pair.left_vector)
    return on_device(law / law.sum(-1, keepdims=True))


def _with_left(matrix: Matrix, keywords: dict[str, Any]) -> Eigenpair:
    """A small or dense chain shares its programs with the other questions."""
    large = matrix.n > SMALL and type(rates_of(matrix)) is not Dense and matrix.dtype.kind != "c"
    if keywords or not (large and isinstance(matrix, Generator) and matrix._is_never_killed()):
        return quietly(matrix, left=True, **keywords)
    chain, recurrent = matrix._recurrent()
    return quietly(chain, left=True, method=Stationary(), mask=recurrent)


def _as_a_chain(matrix: Matrix, keywords: dict[str, Any]) -> tuple[Matrix, Eigenpair]:
    """Subtracting the greatest row sum leaves a generator with the same vectors.

    Where that buries the root, the matrix is no chain, and is better solved as it is. Only outside
    `jit` is that second solve made.
    """
    chain, top = Generator._levelled(matrix)
    pair = _with_left(chain, keywords)
    known = untraced((top, pair.value))
    if not is_concrete((known, pair.status)):
        return chain, pair
    status, level, value = map(np.asarray, (pair.status, *known))
    failed = (status != Status.OK) & (status != Status.NOT_FINITE) & (status != Status.EMPTY_MASK)
    lost = failed | lost_vectors(pair.status, pair.left_vector)
    buried = abs(value) > 64 * abs(value + level)
    if not (lost | buried).any():
        return chain, pair
    other = quietly(matrix, left=True, **keywords)
    better = lost | buried & ~lost_vectors(other.status, other.left_vector)

    def chosen(x: Array, y: Array) -> Array:
        xp, x, y = with_namespace(x, y)
        return on_device(xp.where(better if x.ndim == better.ndim else better[..., None], x, y))

    return (matrix, other) if better.all() else (chain, jax.tree.map(chosen, other, pair))
