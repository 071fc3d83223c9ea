"""Algorithm 17.

The paper's recurrences for h, phi and mu are solves with -Q, so up to constant factors they are
columns and a row of G = (-Q)^-1, and the sums in formula (15) are the entries of Gv. Steps 4 to 6
are carried out on h v and m - z, so Step 7 is already taken.
"""

from dataclasses import dataclass

from jax import Array

from .._problem import Problem
from .iteration import Algorithm, Iterate, PaperMethod
from .matrix import PaperMatrix
from .vector import Vector, inner, norm, sqrt


@dataclass(frozen=True)
class TridiagonalInitials(PaperMethod):
    """Algorithm 17, for a tridiagonal matrix with positive off-diagonal entries, in O(n).

    Args:
        shift: "delta" for 17b, whose shifts 1 / delta_k are safe, or "rayleigh" for 17a.

    See Also:
        `Tridiagonal`, `GeneralInitials`.
    """

    shift: str = "delta"

    def __post_init__(self) -> None:
        if self.shift not in ("delta", "rayleigh"):
            raise ValueError(f"shift must be 'delta' or 'rayleigh', got {self.shift!r}")

    def _check(self, problem: Problem) -> None:
        if not problem.rates.tridiagonal:
            raise TypeError(
                "TridiagonalInitials needs a Tridiagonal matrix; "
                "for other forms use GeneralInitials() or Auto()"
            )
        super()._check(problem)

    def _algorithm(self, A: PaperMatrix) -> Algorithm:
        m, G = A.green()  # Step 1: Q = A - mI
        h = G @ A.e(-1)  # Step 2
        mu = A.e(-1) @ G / h  # Step 3; as the measure of h v, it is divided by h^2
        phi = G @ A.e(0) / h

        def one_over_delta(v: Vector) -> Array:  # (15)
            return (abs(v) / (G @ abs(v))).min()

        w = A.start(h * sqrt(phi))  # Step 4
        v = w / norm(w, mu)
        z = m - one_over_delta(v)

        def step(k: Array, v: Vector, z: Array) -> Iterate:
            w = A.solve(z, v)  # Step 5
            v = w / norm(w, mu)
            z = m - one_over_delta(v) if self.shift == "delta" else inner(v, A @ v, mu)  # Step 6
            return Iterate(v, z)

        return Iterate(v, z), step
