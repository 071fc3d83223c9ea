"""Power iteration, which the paper's introduction sets its algorithms against."""

from __future__ import annotations

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from .._problem import Problem
from .paper import Iterate, PaperMethod, follow


@dataclasses.dataclass(frozen=True)
class Power(PaperMethod):
    """Power iteration, with the Collatz-Wielandt bracket; 10000 steps at most by default.

    A negative diagonal is shifted away first. It does not converge on a periodic matrix, and
    its bracket need not close on a reducible one.
    """

    _max_steps: ClassVar[int] = 10_000
    _stops_when_calm: ClassVar[bool] = False

    def _check(self, problem: Problem) -> None:
        """Products are all that it needs, so every form fits."""

    def _step(self, problem: Problem, old: Iterate) -> Iterate:
        diagonal = problem.diagonal
        # A little more than is needed, so that no entry of the iterate becomes zero.
        shift = 1.125 * jnp.maximum(-problem.min(diagonal.real), 0)
        image = problem.rates.scaled(old.frame).matvec(old.x) + diagonal * old.x
        new = follow(problem, old, image + shift * old.x)
        return dataclasses.replace(new, quotient=old.mean(problem, old.x, image))

    def _shift(self, problem: Problem, new: Iterate) -> Array:
        return new.descent.top
