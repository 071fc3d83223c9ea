"""Classes that have the same root, of which one leads to another, as in a nilpotent matrix.

The powers then grow like a polynomial, and never settle. So the links L between such classes are
cut, which moves no eigenvalue. If P is the limit of the powers that remain, the eigenvector is the
last of Pb, PLPb, PLPLPb, ... that is not zero.
"""

from typing import NamedTuple

from jax import Array

from ..._arithmetic.arrays import diagonal_of, where
from ..._arithmetic.products import greatest, product, squared, total
from ..._plumbing import barrier, control, xp
from ..._problem.rounding import Rounding
from .nonnegative import Nonnegative


def links_between_ties(M: Nonnegative, P: Array, tolerance: Array) -> Array:
    """Given a power P that is so high that the trace of each class is the power of its root."""
    traces = barrier(total(where(M.same, diagonal_of(P)[None]), 1))
    basic = traces >= greatest(traces) * (1 - tolerance)
    upstream = (M.reach & basic[None]).any(1)
    return basic[:, None] & M.reach & ~M.same & upstream[None]


class _Level(NamedTuple):
    v: Array
    going: Array


def highest_level(
    M: Nonnegative, cut: Array, P: Array, root: Array, rounding: Rounding, v: Array
) -> Array:
    """From v = Pb. It stops short at a link so weak that an inexact tie would matter."""
    L = where(cut, M.B)
    # v has seen up to 32 times as many powers as P has.
    P = control.fori_loop(0, 5, lambda _, P: squared(P), P)
    P = barrier(P / greatest(product(P, v)))
    weak = xp.where(root > 0, rounding.eps**0.5 * root, rounding.safe_min)

    def climb(old: _Level) -> _Level:
        before = product(P, product(L, old.v))
        w = product(P, before)
        size = greatest(w)
        # What fades, or is only the floor, stands for zero.
        w = where((2 * w > before) & (w > rounding.safe_min * size), w / size)
        return _Level(xp.where(size > weak, w, old.v), size > weak)

    return control.while_going(climb, _Level(v, weak >= 0)).v
