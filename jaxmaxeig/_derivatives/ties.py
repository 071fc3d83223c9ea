"""The gradient of a multiple root is a mean of those of the parts that tie.

Each vector is a mixture of the parts' own. So their product also has terms from one part's left
vector and another's right one, which belong to no derivative. They fall only on entries that are
zero, or else the root would be defective.
"""

from dataclasses import replace

from jax import Array

from .._jax import if_any, xp
from .._numerics.arrays import index, transpose, where
from .._numerics.bits import is_nonzero
from .._numerics.closure import labels_of, reachable
from .._problem import Eigentriple, Problem
from .tangents import with_tangent

# Up to so many states, the parts of a dense matrix are told apart.
LABELLED = 256


def with_parts(problem: Problem, triple: Eigentriple) -> Eigentriple:
    """A function hides which of its entries are zero, so at a tie it has no derivative."""
    rates = problem.rates
    if not rates.explicit:
        return replace(triple, valid=triple.valid & ~triple.tied)
    if not (rates.full and problem.n <= LABELLED):
        return triple
    one = xp.zeros(problem.stored.shape, xp.int32)
    if problem.irreducible:
        return replace(triple, parts=one)
    reach = reachable(is_nonzero(abs(rates.dense())))
    basic = problem.masked(triple.x * triple.y != 0)
    parts = if_any(~reach.all((0, 1)), lambda _: _parts(reach, basic), one)
    return replace(triple, parts=parts)


def _parts(reach: Array, basic: Array) -> Array:
    """A part is a basic class, with the states that lead to it alone, or come from it alone."""
    n = len(reach)
    classes = labels_of(reach)
    related = (reach | transpose(reach)) & basic[None]
    first = xp.where(related, classes[None], n).min(1)
    last = xp.where(related, classes[None], -1).max(1)
    tied = first.min(0) < last.max(0)
    return where(tied, xp.where(first == last, last, n + index(n, basic).astype("i4")))


def without_links(problem: Problem, triple: Eigentriple) -> Problem:
    """Those between parts do not move the root. If the parts are unknown, any zero may be one."""
    if triple.parts is not None:
        return problem if problem.irreducible else problem.within(triple.parts)
    if not problem.rates.explicit:
        return problem
    rates = problem.rates.apply(lambda r: with_tangent(r, r, ~triple.tied | (r != 0)))
    return replace(problem, rates=rates)
