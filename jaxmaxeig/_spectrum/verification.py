"""Which vectors rounding has not decided.

An error of the size e in the matrix mixes the vectors of two eigenvalues by e over their distance.
If they tie, any mixture is right, but only if the tie is exact. Rounding cannot show that. It is
exact if the pattern causes it, with its equal entries: by a symmetry, or by parts that are apart.
"""

from jax import Array

from .._jax import control, xp
from .._jax.batching import any_in_vmap
from .._numerics.arrays import fingerprint, where
from .._numerics.bits import is_nonzero
from .._numerics.products import inner
from .chain import KilledChain
from .modes import Modes, distances, in_floats
from .operators import Product
from .real_form import to_complex


def ties_of(modes: Modes, moved: Array | float = 0) -> Array:
    """Whether eigenvalue i may equal another, j. The matrix itself may have `moved`."""
    z = modes.triples.z
    near = abs(z - z[:, None]) <= 16 * (modes.triples.errors + moved)
    return near & _others(modes)


def _others(modes: Modes) -> Array:
    """Whether i is another eigenvalue than j. A spare slot may be empty."""
    z = modes.triples.z
    empty = (z == 0) & (modes.triples.errors == xp.inf)
    return ~empty[:, None] & ~xp.eye(len(z), dtype=bool)


def errors_of(modes: Modes, moved: Array | float = 0) -> Array:
    """The relative ones of the right and the left vectors, but for their mixtures in a tie."""
    triples, z = modes.triples, modes.triples.z
    others = _others(modes) & ~ties_of(modes, moved)
    nearest = xp.where(others, abs(z - z[:, None]), xp.inf).min(0)
    by_residual = triples.forward_errors * xp.maximum(distances(z) / nearest, 1)
    # The estimate of an eigenvalue's error is some sixteen times too large.
    return xp.maximum(4 * by_residual, (triples.errors + moved) / (16 * nearest))


def verified(A: KilledChain, modes: Modes, moved: Array) -> Array:
    """Which of the first k right and left vectors have about six digits."""
    errors = errors_of(modes, moved)
    exact = modes.triples.errors == 0
    ties = ties_of(modes, moved) & ~(exact & exact[:, None])

    def unexplained() -> Array:
        return (ties & ~_are_exact(A, modes, errors.max(0))).any(0)

    lost = control.cond(any_in_vmap(ties[:, : A.k]), unexplained, lambda: ties.any(0))
    return ((errors < A.rounding.vector_tolerance) & ~lost)[:, : A.k]


def _are_exact(A: KilledChain, modes: Modes, errors: Array) -> Array:
    """For each pair of eigenvalues that tie.

    Replacing each entry by its fingerprint keeps every symmetry and every zero, but makes a weak
    link or a last digit count as much as anything. An exact tie's vectors still do not mix then.
    """
    X, Y = _vectors(modes)
    rates = A.rates.apply(_marked)
    own = A.masked(fingerprint(A.stored))
    diagonal = own - rates.row_sums()
    if A.given is not None:
        diagonal = xp.where(A.is_never_killed, diagonal, A.masked(fingerprint(A.given)))
    F, sizes = Product(rates, diagonal, A.states), Product(rates, abs(diagonal), A.states)
    coupling, overlaps = inner(Y, F.times(X)), inner(Y, X)
    mixing = abs(coupling - overlaps * (xp.diagonal(coupling) / xp.diagonal(overlaps)))
    tolerance = xp.minimum(
        16 * (errors + errors[:, None]) + A.rounding.twelve_digits / 4, A.rounding.vector_tolerance
    )
    apart = mixing <= tolerance * (abs(Y) * sizes.times(abs(X))).sum(0)[:, None]

    # Two wells nearly tie with no weak entry, if the barrier between them is seldom visited. Only
    # a symmetry then counts, whose vectors are orthogonal to all that it leaves unchanged.
    pi = abs(X[:, 0] * Y[:, 0])
    wells = ~(A.min(pi) > A.rounding.eight_digits * A.max(pi))
    if (labels := A.classes()) is not None:
        wells &= A.all(labels == labels[A.states.argmax()])
    unchanged = fingerprint(own) + rates.row_sums()
    terms = A.masked(unchanged)[:, None] * X
    return apart & ~(wells & ~(abs(terms.sum(0)) <= tolerance * abs(terms).sum(0)))


def are_zero(A: KilledChain, modes: Modes, errors: Array) -> Array:
    """Whether the pattern makes an eigenvalue 0, as two equal rows do. It then stays 0 if each
    entry is replaced by its fingerprint. The `errors` are relative to the root."""
    X, Y = _vectors(modes)
    origin, diagonal = A.as_given()
    F = Product(A.rates.apply(_marked), A.masked(_marked(origin + diagonal)), A.states)
    tolerance = A.rounding.vector_tolerance * (abs(Y) * F.times(abs(X))).sum(0)
    return abs((Y * F.times(X)).sum(0)) <= tolerance + 64 * errors * abs((Y * X).sum(0))


def _vectors(modes: Modes) -> tuple[Array, Array]:
    triples, z = modes.triples, modes.triples.z
    return to_complex(in_floats(triples.right, z), z), to_complex(in_floats(triples.left, z), z)


def _marked(entries: Array) -> Array:
    return where(is_nonzero(entries), fingerprint(entries))


def solves(A: KilledChain, values: Array, X: Array, transposed: bool = False) -> Array:
    """Whether each column is an eigenvector. This is the last check, on what the caller gets."""
    rates, (origin, diagonal) = A.rates, A.as_given()
    z = values - origin
    T = Product(rates, diagonal, A.states)
    residuals = T.times(X, transposed) - z * X
    sizes = Product(rates.apply(abs), abs(diagonal), A.states)
    norm = sizes.times(A.ones[:, None], transposed).max() + abs(values) + abs(origin)
    return abs(residuals).max(0) <= 4 * A.rounding.vector_tolerance * norm * abs(X).max(0)
