"""Algorithm 1, and Algorithm 4, which is the same for A = Q with the sign of z reversed."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from .iteration import Algorithm, Iterate, PaperMethod
from .matrix import PaperMatrix
from .vector import Vector, inner, norm


@dataclass(frozen=True)
class Rayleigh(PaperMethod):
    """Algorithms 1 and 4: each shift is the Rayleigh quotient z = v'Av.

    These shifts can lead to another eigenvalue, which gives the status `NOT_MAXIMAL`.

    Args:
        xi: A float. If given, the first shift is Example 9's: xi min(A1) + (1 - xi) mean(A1).
        safe_steps: An integer. So many first steps take the Collatz-Wielandt shift instead.

    See Also:
        `ShiftedInverse`, whose shifts are safe.
    """

    xi: float | None = None
    safe_steps: int = 0

    def __post_init__(self) -> None:
        if self.safe_steps < 0:
            raise ValueError(f"safe_steps must not be negative, got {self.safe_steps}")

    def _algorithm(self, A: PaperMatrix) -> Algorithm:
        w = A.start()  # (1, ..., 1)
        v = w / norm(w)
        z = (A @ w / w).max()
        if A.is_q_matrix:  # Algorithm 4
            z = jnp.maximum(z, 0)
        if self.xi is not None:  # Example 9
            z = self.xi * (A @ w / w).min() + (1 - self.xi) * inner(v, A @ v)

        def step(n: Array, v: Vector, z: Array) -> Iterate:
            w = A.solve(z, v)  # (zI - A) w = v
            v = w / norm(w)
            y = (A @ w / w).max()
            z = inner(v, A @ v)
            return Iterate(v, jnp.where(n <= self.safe_steps, y, z))

        return Iterate(v, z), step
