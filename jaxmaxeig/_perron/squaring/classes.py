"""What squaring must know of a small nonnegative matrix: its classes, their ties, and its scale."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from ..._jax import barrier, control, if_any, xp
from ..._numerics.arrays import diagonal_of, identity, transpose, where
from ..._numerics.closure import reachable
from ..._numerics.products import greatest, product, some, squared, total
from ..._problem import Problem
from ..._problem.rounding import Rounding


class Nonnegative(NamedTuple):
    """A matrix B whose root is roughly the `unit`, with its pattern.

    Even if it is periodic, the powers of B / unit + `shift` do not cycle.
    State i leads to state j if `reach[i, j]`, and they are in the `same` class if j leads back.
    If the caller's constants show it to be `irreducible`, that is NumPy's True.
    """

    B: Array
    states: Array
    reach: Array
    same: Array
    singleton: Array
    irreducible: Any
    unit: Any = None
    shift: Any = None

    @classmethod
    def of(cls, problem: Problem, B: Array, edges: Array) -> Self:
        states = problem.states
        if problem.irreducible:
            everywhere = xp.ones_like(edges)
            return cls(B, states, everywhere, everywhere, states & (problem.n == 1), np.True_)
        reach = reachable(edges)
        same = barrier(reach & transpose(reach))
        singleton = ~some(same & (identity(problem.n, same) == 0), 1)
        return cls(B, states, reach, same, singleton, problem.all(~some(states[None] & ~reach, 1)))

    def if_reducible(self, stage: Callable[[Any], Any], carry: Any, members: Any = True) -> Any:
        if self.irreducible is np.True_:
            return carry
        return if_any(members & ~self.irreducible, stage, carry)


def unit_and_shift(problem: Problem, M: Nonnegative) -> tuple[Array, Array]:
    """The root, or 1 if it is 0, and a share of that which is not far above the true one.

    They come from the row sums of a power. Those of B may be far off, as in a life cycle whose
    seeds are many and seldom survive.
    """
    sums = barrier(total(M.B, 1))
    largest = greatest(sums)
    v = control.fori_loop(0, 4, lambda _, v: product(M.B, v) / largest, sums / largest)
    most = greatest(v)
    triangular = M.singleton.all(0)
    root = xp.where(triangular, diagonal_of(M.B).max(0), xp.sqrt(xp.sqrt(most)) * largest)
    root = xp.where(root > 0, root, 1)
    share = xp.where(M.irreducible, xp.sqrt(xp.sqrt(problem.min(v) / most)), 1)
    # The diagonal has shifted it already.
    return root, xp.fmax(xp.fmin(8 * share, 0.25) - problem.min(problem.stored) / root, 0)


def links_between_ties(M: Nonnegative, P: Array, tolerance: Array) -> Array:
    """Given a power P that is so high that the trace of each class is the power of its root.

    If a class leads to another with the same root, as in a nilpotent matrix, the powers grow like a
    polynomial and never settle. Cutting those links L moves no eigenvalue.
    """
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
    """If P is the limit of the powers without L, the eigenvector is the last of v = Pb, PLv, PLPLv,
    ... that is not zero. It stops short at a link so weak that an inexact tie would matter."""
    L = where(cut, M.B)
    # v has seen up to 32 times as many powers as P has.
    P = control.fori_loop(0, 5, lambda _, P: squared(P), P)
    P = barrier(P / greatest(product(P, v)))
    weak = xp.where(root > 0, rounding.eight_digits * root, rounding.safe_min)

    def climb(old: _Level) -> _Level:
        before = product(P, product(L, old.v))
        w = product(P, before)
        size = greatest(w)
        # What fades, or is only the floor, stands for zero.
        w = where((2 * w > before) & (w > rounding.safe_min * size), w / size)
        return _Level(xp.where(size > weak, w, old.v), size > weak)

    return control.while_going(climb, _Level(v, weak >= 0)).v
