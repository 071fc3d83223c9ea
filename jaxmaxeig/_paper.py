"""The paper's examples, and the calls that give its ten tables."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from . import models
from ._matrices.structured import Tridiagonal
from ._methods.base import Method
from ._methods.initials import GeneralInitials, TridiagonalInitials
from ._methods.rayleigh import Rayleigh
from ._methods.shifted_inverse import ShiftedInverse
from ._result import Eigenpair
from ._solve import decay_rate, max_eig

B4 = (0.01, 1, 100, 10_000)
SIZES = (8, 16, 32, 50, 100, 500, 1000, 5000, 10_000)

EXAMPLE_12 = [[-1, 8, -1], [8, 8, 8], [-1, 8, 8]]
EXAMPLE_15 = [
    [0.75 - 1.125j, 0.5882 - 0.1471j, 1.0735 + 1.4191j],
    [-0.5 - 1j, 2.1765 + 0.7059j, 2.1471 - 0.4118j],
    [2.75 - 0.125j, 0.5882 - 0.1471j, -0.9265 + 0.4191j],
]
EXAMPLE_18 = (
    [0.5142, 0.2115, 0.8442, 0.2347, 0.9837],
    [2.334, 2.6725, 2.263, 2.8457, 2.2257, 2.1582],
    [0.9962, 0.1111, 0.1405, 0.7595, 0.0781],
)

Rows = dict[str, Eigenpair]


def b4_sweep(method: Method, b4s: Sequence[float] = B4) -> Rows:
    def solve(b4: jax.Array) -> Eigenpair:
        return decay_rate(models.five_state(b4), method=method, history=True)

    return _by_member("b4", b4s, jax.jit(jax.vmap(solve))(jnp.array(b4s)))


def size_sweep(method: Method, sizes: Sequence[int] = SIZES) -> Rows:
    def solve(n: jax.Array) -> Eigenpair:
        mask = jnp.arange(max(sizes)) < n
        return decay_rate(models.single_birth(max(sizes)), mask=mask, method=method, history=True)

    return _by_member("N", sizes, jax.jit(jax.vmap(solve))(jnp.array(sizes)))


def _by_member(name: str, values: Sequence[float], batch: Eigenpair) -> Rows:
    return {f"{name} = {x}": jax.tree.map(lambda a, k=k: a[k], batch) for k, x in enumerate(values)}


def branching_sizes(alpha: float, method: Method, sizes: Sequence[int]) -> Rows:
    """The last column holds tail sums, so these are not blocks of one matrix."""
    return {
        f"N = {n}": decay_rate(models.branching(n, alpha), method=method, history=True)
        for n in sizes
    }


def _methods(matrix: object, *methods: Method) -> Rows:
    return {repr(method): max_eig(matrix, method=method, history=True) for method in methods}


TABLES: dict[int, tuple[str, Callable[[], Rows]]] = {
    1: ("five states, Algorithm 4", lambda: b4_sweep(Rayleigh())),
    2: ("five states, Algorithm 5", lambda: b4_sweep(ShiftedInverse())),
    3: ("five states, efficient initials", lambda: b4_sweep(GeneralInitials(), B4[:3])),
    4: ("single birth, Algorithm 5", lambda: size_sweep(ShiftedInverse())),
    5: (
        "single birth, efficient initials",
        lambda: size_sweep(GeneralInitials(), (8, 16, 32, 64, *SIZES[4:])),
    ),
    6: ("branching, alpha = 1", lambda: branching_sizes(1.0, ShiftedInverse(), (8, 16))),
    7: (
        "branching, alpha = 7/4",
        lambda: branching_sizes(1.75, Rayleigh(xi=0.69), (8, 16, *SIZES[3:])),
    ),
    8: ("Example 12", lambda: _methods(EXAMPLE_12, Rayleigh(), ShiftedInverse())),
    9: ("Example 15", lambda: _methods(EXAMPLE_15, ShiftedInverse())),
    10: (
        "Example 18",
        lambda: _methods(
            Tridiagonal(*EXAMPLE_18),
            Rayleigh(),
            ShiftedInverse(),
            TridiagonalInitials("rayleigh"),
            TridiagonalInitials("delta"),
        ),
    ),
}
