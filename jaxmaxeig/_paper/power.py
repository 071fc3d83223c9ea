"""Power iteration, which the paper's introduction sets its algorithms against."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from .iteration import Algorithm, Iterate, PaperMethod
from .matrix import PaperMatrix
from .vector import Vector, inner, norm


@dataclass(frozen=True)
class Power(PaperMethod):
    """Power iteration, with the Collatz-Wielandt bracket; 10000 steps at most by default.

    A negative diagonal is shifted away first. It does not converge on a periodic matrix, and
    its bracket need not close on a reducible one.

    See Also:
        `Auto`, which takes power steps only while they are fast.
    """

    _max_steps: ClassVar[int] = 10_000
    _takes_complex: ClassVar[bool] = True
    _needs_solves: ClassVar[bool] = False

    def _algorithm(self, A: PaperMatrix) -> Algorithm:
        # A little more than is needed, so that no entry of the iterate becomes zero.
        c = 1.125 * jnp.maximum(-A.diagonal.min(), 0)

        def iterate(w: Vector) -> Iterate:
            v = w / norm(w)
            z = (A @ w / w).max()
            y = inner(v, A @ v)
            return Iterate(w, z, y if jnp.iscomplexobj(y) else None)

        def step(n: Array, v: Vector, z: Array) -> Iterate:
            return iterate(A.multiply(c, v))  # w = (A + cI) v

        first = iterate(A.start())
        return first._replace(z=jnp.maximum(first.z, 0)) if A.is_q_matrix else first, step
