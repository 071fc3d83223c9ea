"""Algorithm 2; Algorithm 5, the same for A = Q with the sign of z reversed; and Algorithm 14."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from .iteration import Algorithm, Iterate, PaperMethod
from .matrix import PaperMatrix
from .vector import Vector, inner, norm


@dataclass(frozen=True)
class ShiftedInverse(PaperMethod):
    """Algorithms 2 and 5 (Noda's iteration), and Algorithm 14 for complex input.

    Each shift is the Collatz-Wielandt bound z = max (Aw)_j / w_j, so it never falls below the
    eigenvalue.

    Args:
        xi: A float. If given, the first shift is Example 9's: xi min(A1) + (1 - xi) mean(A1).

    See Also:
        `Auto`, which builds on it; `Rayleigh`.
    """

    _takes_complex: ClassVar[bool] = True

    xi: float | None = None

    @property
    def _has_safe_shifts(self) -> bool:
        return self.xi is None

    def _algorithm(self, A: PaperMatrix) -> Algorithm:
        w = A.start()  # (1, ..., 1)
        v = w / norm(w)
        z = (A @ w / w).max()
        y = inner(v, A @ v)
        if A.is_q_matrix:  # Algorithm 5
            z = jnp.maximum(z, 0)
        if self.xi is not None:  # Example 9
            z = self.xi * (A @ w / w).min() + (1 - self.xi) * y.real

        def algorithm_2(n: Array, v: Vector, z: Array) -> Iterate:
            w = A.solve(z, v)  # (zI - A) w = v
            v = w / norm(w)
            z = (A @ w / w).max()
            return Iterate(v, z)

        def algorithm_14(n: Array, v: Vector, z: Array) -> Iterate:
            w = A.solve(z, v)
            v = w / norm(w)
            z = (A.real @ w.real / w.real).max()
            y = inner(v, A @ v)
            return Iterate(v, z, y)

        if jnp.iscomplexobj(y):
            return Iterate(v, z, y), algorithm_14
        return Iterate(v, z), algorithm_2
