"""Classes that have the same root, of which one leads to another, as in a nilpotent matrix.

The powers then grow like a polynomial, and never settle. So the links L between such classes are
cut, which moves no eigenvalue. If P is the limit of the powers that remain, the eigenvector is the
last of Pb, PLPb, PLPLPb, ... that is not zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._arithmetic.arrays import diagonal_of, where
from ..._arithmetic.products import greatest, product, squared, total
from ..._plumbing import barrier, control, if_any, xp
from ..._problem.rounding import Rounding


class Nonnegative(NamedTuple):
    """A matrix B whose root is roughly the `unit`, with its pattern.

    Even if it is periodic, the powers of B / unit + `shift` do not cycle.
    State i leads to state j if `reach[i, j]`, and they are in the `same` class if j leads back.
    If the caller's constants show it to be `irreducible`, nothing else is compiled.
    """

    B: Array
    unit: Array
    shift: Array
    states: Array
    reach: Array
    same: Array
    alone: Array
    irreducible: Any

    def if_reducible(self, stage: Callable[[Any], Any], carry: Any, members: Any = True) -> Any:
        known = self.irreducible is np.True_
        return carry if known else if_any(members & ~self.irreducible, stage, carry)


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
