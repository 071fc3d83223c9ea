"""Algorithms 1 and 4."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
from jax import Array

from .._problem import Problem
from .paper import Iterate, PaperMethod
from .shifted_inverse import collatz_wielandt_shift


class RealMethod(PaperMethod):
    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        if problem.complex:
            raise TypeError(
                f"{type(self).__name__} is not defined for complex matrices; "
                "use ShiftedInverse() or Auto()"
            )


@dataclasses.dataclass(frozen=True)
class Rayleigh(RealMethod):
    """Algorithms 1 and 4: each shift is the Rayleigh quotient z = v'Av.

    These shifts can lead to another eigenvalue, which gives the status `NOT_MAXIMAL`. The first
    `safe_steps` steps take the Collatz-Wielandt shift instead. With `xi`, the first shift is
    Example 9's: xi min(A1) + (1 - xi) mean(A1).
    """

    xi: float | None = None
    safe_steps: int = 0

    def __post_init__(self) -> None:
        if self.safe_steps < 0:
            raise ValueError(f"safe_steps must not be negative, got {self.safe_steps}")

    def _shift(self, problem: Problem, new: Iterate) -> Array:
        if not self.safe_steps:
            return new.quotient
        return jnp.where(
            new.k <= self.safe_steps, collatz_wielandt_shift(problem, new), new.quotient
        )
