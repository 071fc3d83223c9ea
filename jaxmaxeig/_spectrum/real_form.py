"""The eigenvectors of a real matrix, as real columns.

A complex eigenvalue with a positive imaginary part is followed by its conjugate. Their vectors
a + ib and a - ib are held as a + b and a - b.
"""

from jax import Array, lax

from .._jax import xp
from .._jax.namespace import is_numpy


def partners(x: Array, values: Array) -> Array:
    """Along the last axis, the entry of each conjugate. A real eigenvalue is its own."""
    later, earlier = xp.roll(x, -1, -1), xp.roll(x, 1, -1)
    return xp.where(values.imag > 0, later, xp.where(values.imag < 0, earlier, x))


def argsort(keys: Array, values: Array) -> Array:
    """The order of the keys, but each conjugate stays behind its eigenvalue.

    Rounding may give the two different keys. Their ranks are integers, which can be made equal.
    """
    ranks = xp.argsort(xp.argsort(keys, stable=True))
    return xp.argsort(xp.where(values.imag < 0, partners(ranks, values), ranks), stable=True)


def to_real(vectors: Array) -> Array:
    return vectors.real + vectors.imag


def to_complex(X: Array, values: Array) -> Array:
    other = partners(X, values)
    parts = (X + other) / 2, (X - other) / 2
    return parts[0] + 1j * parts[1] if is_numpy() else lax.complex(*parts)


def times(X: Array, values: Array) -> Array:
    """Each vector times its eigenvalue."""
    return values.real * X + values.imag * partners(X, values)


def moduli(X: Array, values: Array) -> Array:
    """Those of the entries, to within a factor of the square root of 2."""
    return xp.maximum(abs(X), abs(partners(X, values)))


def overlaps(Y: Array, X: Array, values: Array) -> Array:
    """|y'x| for each eigenvalue."""
    same = (Y * X).sum(0)
    crossed = (Y * partners(X, values)).sum(0)
    return xp.hypot(crossed + partners(crossed, values), same - partners(same, values)) / 2
