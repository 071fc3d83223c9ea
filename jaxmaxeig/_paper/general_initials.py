"""The method of Tables 3 and 5, and its modification in section 4.5.

h, phi and mu come from G = (-Q)^-1, and the iterates are h v and m - z, as in Algorithm 17.
"""

from dataclasses import dataclass

from jax import Array

from .iteration import Algorithm, Iterate, PaperMethod
from .matrix import PaperMatrix
from .vector import Vector, cumsum, inner, norm, sqrt


@dataclass(frozen=True)
class GeneralInitials(PaperMethod):
    """Rayleigh iteration from the initials of Chen (2016): the method of Tables 3 and 5.

    It is not safe from `NOT_MAXIMAL`.

    Args:
        weighted: A bool: follow section 4.5, which works in L^2(mu).
        xi: A float. With `weighted`, the first shift is xi / delta_1 + (1 - xi) (v, -Qv).

    See Also:
        `TridiagonalInitials`, `Rayleigh`.
    """

    weighted: bool = False
    xi: float = 1.0

    def _algorithm(self, A: PaperMatrix) -> Algorithm:
        m, G = A.green()  # Q = A - mI
        h = G @ A.e(-1)
        phi = G @ A.e(0) / h
        mu = h * (A.e(-1) @ G)
        phi, mu = phi / phi[0], mu / mu[0]
        measure = mu / (h * h) if self.weighted else None

        w = A.start(h * sqrt(phi))
        v = w / norm(w, measure)
        z = inner(v, A @ v, measure)
        if self.weighted:
            root = sqrt(phi)
            sums = root * cumsum(mu * root) + cumsum(mu * phi * root, tail=True) / root
            delta_1 = sums.max() / (1 - phi[1].rounded())
            z = self.xi * (m - 1 / delta_1) + (1 - self.xi) * z

        def step(n: Array, v: Vector, z: Array) -> Iterate:
            w = A.solve(z, v)  # (zI - A) w = v
            v = w / norm(w, measure)
            z = inner(v, A @ v, measure)
            return Iterate(v, z)

        return Iterate(v, z), step
