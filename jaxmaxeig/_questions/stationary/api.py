"""The quasi-stationary distribution: the left vector, with sum 1."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._api.reporting import lost_vectors, warn_of_failures
from ..._api.row_sums import despite_row_sums
from ..._api.solve import with_left
from ..._core import Eigenpair, Status
from ..._derivatives.tangents import jump
from ..._forms.convert import real_entries, shows_real_entries, wrapped
from ..._forms.dense import SMALL, Dense
from ..._forms.generator import Generator, rates_of
from ..._forms.matrix import Matrix
from ..._input.arguments import as_mask, as_start
from ..._input.conventions import by_columns
from ..._input.row_sums import RowSums
from ..._jax import is_concrete
from ..._jax.batching import over_leading_axes
from ..._jax.control import varying
from ..._jax.devices import beside_its_arguments
from ..._jax.host import on_device, on_host, untraced, with_namespace
from ..._jax.programs import jit
from ..._perron.auto import Auto
from ..._problem.paths import Paths
from .route import Stationary
from .uniqueness import check_uniqueness


@beside_its_arguments
def quasi_stationary(Q: Any, **keywords: Any) -> Array:
    """The probability of each state of a killed chain, given that it has survived for long.

    If nothing is killed, this is the stationary distribution. Entries down to 1e-260 keep their
    digits. A member of a batch is NaN if it fails, or if fewer than six digits are certain. Outside
    `jit` that warns, as does a distribution that is not unique. A matrix whose columns sum as its
    rows should raises an error.

    Args:
        Q: A `Generator`, or a matrix of rates or transition probabilities, of shape (..., n, n).
            Entry (i, j) leads from state i to state j. A row that sums to 0 or 1 but for rounding
            counts as doing so exactly, as in `Generator.from_matrix`.
        **keywords: Those of `max_eig`, such as `mask`. With `v0`, a distribution of shape (..., n),
            the result is the limit from that start, even where the distribution is not unique.

    Returns:
        An array of shape (..., n) that sums to 1 along its last axis. It has no bracket.

    See Also:
        `decay_rate`, for how fast the chain dies out; `timescales`, for how soon it reaches this
        distribution.

    Examples:
        >>> quasi_stationary([[-1, 1], [3, -3]]).round(12).tolist()
        [0.75, 0.25]
    """
    matrix = wrapped(Q)
    mask, labels = as_mask(keywords.get("mask"), matrix.n, matrix._labels)
    start = as_start(keywords.pop("v0", None), matrix.n, labels)
    # A generator's rates were looked at when it was made.
    plain = not isinstance(matrix, Generator)
    refused = by_columns(matrix, 0, 1) if plain else np.array(False)
    if start is not None:
        start, mask, unknown = _reached(
            real_entries(matrix, "Q, with a v0,")._as_leaves(), start, mask
        )
        keywords["mask"] = mask
    if plain and shows_real_entries(matrix) and isinstance(keywords.get("method") or Auto(), Auto):
        matrix, pair = _as_a_chain(real_entries(matrix, "Q"), refused, start, keywords)
    else:
        pair = _with_left(matrix, start, keywords)
    if isinstance(matrix, Generator) and matrix._unclear is not None:
        # The solver has allowed for the unclear sums, and lost the distribution if it depends on
        # them.
        time = 0 * on_host(pair.left_vector).real.sum(-1)
        pair = despite_row_sums(pair, matrix, mask, time)
    warn_of_failures(pair.status, pair.left_vector)
    if start is None and (mask is not None or not rates_of(matrix)._has_one_closed_class()):
        check_uniqueness(matrix, mask, pair)
    _, pi = with_namespace(pair.left_vector)
    pi = pi / pi.sum(-1, keepdims=True)
    if start is not None and not is_concrete(unknown):
        pi = pi + unknown
    return on_device(pi)


@jit
def _reached(matrix: Matrix, start: Any, mask: Any) -> tuple[Array, ...]:
    """The start, with any sign, and the states that it leads to. Last comes a zero, whose
    derivative by the start is NaN unless the chain is irreducible."""

    def one(given: tuple[Matrix, Array, Array | None]) -> tuple[Array, ...]:
        member, start, mask = varying(lax.stop_gradient(given))
        A = replace(member._problem(member.dtype), mask=member._inward(mask)).restricted()
        regularisation = A.rounding.safe_min * (1 + A.rates.row_sums())
        factors = A.rates.factor(A.with_slack(regularisation)) if A.rates.factorises else None
        paths = Paths.of(A, factors)
        reached = paths.downstream(member._inward(start != 0))
        first = jnp.arange(A.n) == A.states.argmax()
        irreducible = A.all(paths.upstream(first) & paths.downstream(first))
        unknown = jump(jnp.where(irreducible, 0, given[1].real)).sum(keepdims=True)
        return (
            abs(start) / abs(start).max(),
            member._outward(reached),
            unknown.astype(regularisation.dtype),
        )

    ranks = matrix._member_ranks(), 1, None if mask is None else 1
    return over_leading_axes(one, (matrix, start, mask), ranks)


def _with_left(matrix: Matrix, start: Any, keywords: dict[str, Any]) -> Eigenpair:
    """A small or dense chain shares its programs with the other questions."""
    large = matrix.n > SMALL and type(rates_of(matrix)) is not Dense and matrix.dtype.kind != "c"
    if keywords or not (large and isinstance(matrix, Generator) and matrix._is_never_killed()):
        return with_left(matrix, start, **keywords)
    chain, recurrent = matrix._recurrent()
    return with_left(chain, None, method=Stationary(), mask=recurrent)


def _as_a_chain(
    matrix: Matrix, refused: np.ndarray, start: Any, keywords: dict[str, Any]
) -> tuple[Matrix, Eigenpair]:
    """Subtracting the greatest row sum leaves a generator with the same vectors.

    Where that buries the root, the matrix is no chain, and is better solved as it is. Only outside
    `jit` is that second solve made.
    """
    chain, (top, *_) = Generator._read(matrix, RowSums.below_largest)
    chain = chain._refusing(refused)
    pair = _with_left(chain, start, keywords)
    known = untraced((top, pair.value))
    if not is_concrete((known, pair.status)):
        return chain, pair
    status, level, value = map(np.asarray, (pair.status, *known))
    failed = (status != Status.OK) & (status != Status.NOT_FINITE) & (status != Status.EMPTY_MASK)
    lost = failed | lost_vectors(pair.status, pair.left_vector)
    buried = abs(value) > 64 * abs(value + level)
    if chain._unclear is not None or not (lost | buried).any():
        return chain, pair
    other = with_left(matrix, start, **keywords)
    better = lost | buried & ~lost_vectors(other.status, other.left_vector)

    def chosen(x: Array, y: Array) -> Array:
        xp, x, y = with_namespace(x, y)
        return on_device(xp.where(better if x.ndim == better.ndim else better[..., None], x, y))

    return (matrix, other) if better.all() else (chain, jax.tree.map(chosen, other, pair))
