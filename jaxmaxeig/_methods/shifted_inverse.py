"""Algorithms 2, 5 and 14."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
from jax import Array

from .._problem import Problem
from .paper import Iterate, PaperMethod


@dataclasses.dataclass(frozen=True)
class ShiftedInverse(PaperMethod):
    """Algorithms 2 and 5 (Noda's iteration), and Algorithm 14 for complex input.

    Each shift is the Collatz-Wielandt bound z = max (Aw)_j / w_j, so it never falls below the
    eigenvalue. With `xi`, the first shift is Example 9's: xi min(A1) + (1 - xi) mean(A1).
    """

    xi: float | None = None

    def _shift(self, problem: Problem, new: Iterate) -> Array:
        return collatz_wielandt_shift(problem, new)


def collatz_wielandt_shift(problem: Problem, new: Iterate) -> Array:
    """max (Re A Re w)_j / Re w_j. The iterate has it already if w is real and of one sign."""
    w = new.x.real
    ratios = problem.rates.scaled(new.frame).matvec(w.astype(new.x.dtype)) / w + problem.diagonal
    known = problem.all(new.x == 1) & (not problem.complex)
    return jnp.where(known, new.descent.top, problem.max(ratios.real))
