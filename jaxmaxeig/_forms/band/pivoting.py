"""Partial pivoting for a band with a border, for shifts that lie inside the spectrum."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._numerics.arrays import pad


def nonzero(pivot: Array, diagonal: Array) -> Array:
    """A shift that hits an eigenvalue exactly should give a huge solution, not NaN."""
    return jnp.where(pivot == 0, jnp.finfo(pivot.dtype).eps ** 2 * abs(diagonal).max(), pivot)


def solve_bordered_band(
    band: Array, lower: int, row: Array, column: Array, diagonal: Array, rhs: Array
) -> Array:
    """Solve (diagonal - R) x = rhs, where R is a band by rows plus a first row and column.

    State 0 is eliminated last. A working row is its entries in a window of columns, then the
    multiple of the first row that it holds beyond the window, its entry in column 0, and its
    right-hand side. The band must have no entries in row or column 0.
    """
    n, width = band.shape
    steps = n - 1 + lower
    rows = (-band).at[:, lower].set(diagonal)
    rows = jnp.column_stack([rows, jnp.zeros_like(rhs), -column, rhs])[1:]
    singleton = jnp.eye(width + 3, dtype=band.dtype)
    rows = jnp.concatenate([rows, jnp.tile(singleton[lower], (lower, 1))])
    border = jnp.pad(-row[1:], (lower, width))
    first = jnp.append(border[:width], jnp.stack([1, diagonal[0], rhs[0]]).astype(band.dtype))

    def eliminate(held: Array, new: Any) -> tuple[Array, Array]:
        entering, bordering = new
        window = jnp.concatenate([held, entering[None]])
        best = jnp.argmax(abs(window[:, 0]))
        top = window[best]
        rest = window.at[best].set(window[0])[1:]
        top = top / nonzero(top[0], diagonal)
        rest = rest - rest[:, :1] * top
        held = jnp.column_stack([rest[:, 1:width], rest[:, width] * bordering, rest[:, width:]])
        return held, top

    held = jnp.concatenate([singleton[:lower], first[None]])
    held, tops = control.scan(eliminate, held, (rows, border[width : width + steps]))
    # One row is left; the others belong to the padding, and are zero here.
    x0 = held[:, -1].sum() / nonzero(held[:, -2].sum(), diagonal)

    def substitute(known: Any, new: Any) -> tuple[Any, Array]:
        ahead, beyond = known
        top, leaving = new
        x = top[-1] - top[-2] * x0 - top[width] * beyond - (top[1:width] * ahead).sum()
        ahead = jnp.concatenate([x[None], ahead])
        return (ahead[:-1], beyond + leaving * ahead[-1]), x

    start = jnp.zeros(width - 1, band.dtype), jnp.zeros((), band.dtype)
    leaving = border[width - 1 : width - 1 + steps]
    _, x = control.scan(substitute, start, (tops, leaving), reverse=True)
    return jnp.concatenate([x0[None], x[lower:]])


def solve_band(band: Array, lower: int, diagonal: Array, rhs: Array) -> Array:
    """The same with no border: a spare state takes its place."""
    zeros = jnp.zeros(len(rhs) + 1, rhs.dtype)
    spare = diagonal[:1] + (diagonal[:1] == 0)
    band = pad(band, 1, 0)
    diagonal = jnp.concatenate([spare, diagonal])
    return solve_bordered_band(band, lower, zeros, zeros, diagonal, pad(rhs, 1, 0))[1:]
