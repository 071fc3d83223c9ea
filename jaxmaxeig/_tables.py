"""The paper's examples, and the calls that give its ten tables."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import models
from ._api.solve import decay_rate, max_eig
from ._core import Eigenpair
from ._forms.band.banded import Banded
from ._forms.band.tridiagonal import Tridiagonal
from ._forms.generator import Generator
from ._jax.modes import broadcasting
from ._paper.general_initials import GeneralInitials
from ._paper.rayleigh import Rayleigh
from ._paper.shifted_inverse import ShiftedInverse
from ._paper.tridiagonal_initials import TridiagonalInitials
from ._perron.route import Method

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


def five_state(b4: Any, **keywords: Any) -> Eigenpair:
    return decay_rate(models.five_state(b4), **keywords)


def single_birth(n: Any, **keywords: Any) -> Eigenpair:
    mask = np.arange(SIZES[-1]) < n
    return decay_rate(models.single_birth(SIZES[-1]), mask=mask, **keywords)


def _sweep(solve: Callable[..., Eigenpair], values: Sequence[float], method: Method) -> Rows:
    name = "b4" if solve is five_state else "N"
    return {f"{name} = {x}": solve(x, method=method, history=True) for x in values}


def _branching(alpha: float, method: Method, sizes: Sequence[int]) -> Rows:
    """The sizes are padded to one or two shapes, which share their programs."""

    def solve(n: int) -> Eigenpair:
        size = max(size for size in sizes if (size > 1000) == (n > 1000))
        Q = _branching_band(size, n, alpha)
        return decay_rate(Q, mask=np.arange(size) < n, method=method, history=True)

    return {f"N = {n}": solve(n) for n in sizes}


@jax.jit(static_argnums=0)
@broadcasting()
def _branching_band(size: int, n: jax.Array, alpha: jax.Array) -> Generator:
    """`models.branching(n, alpha)` and spare states, without the rates that underflow to zero."""
    upper = min(size - 1, jnp.finfo(alpha.dtype).maxexp)
    j = jnp.arange(size)
    i = j + jnp.arange(-upper, 2)[:, None]
    bands = jnp.where(j < n, models._branching_rate(n, alpha, i, j), 0)
    return Generator(Banded(bands, 1, upper), jnp.where(j == 0, alpha / 2, 0))


def _methods(matrix: object, *methods: Method) -> Rows:
    return {repr(method): max_eig(matrix, method=method, history=True) for method in methods}


def _table_10() -> Rows:
    initials = map(TridiagonalInitials, ("rayleigh", "delta"))
    return _methods(Tridiagonal(*EXAMPLE_18), Rayleigh(), ShiftedInverse(), *initials)


TABLES: dict[int, tuple[str, Callable[[], Rows]]] = {
    1: ("five states, Algorithm 4", lambda: _sweep(five_state, B4, Rayleigh())),
    2: ("five states, Algorithm 5", lambda: _sweep(five_state, B4, ShiftedInverse())),
    3: ("five states, efficient initials", lambda: _sweep(five_state, B4[:3], GeneralInitials())),
    4: ("single birth, Algorithm 5", lambda: _sweep(single_birth, SIZES, ShiftedInverse())),
    5: (
        "single birth, efficient initials",
        lambda: _sweep(single_birth, (8, 16, 32, 64, *SIZES[4:]), GeneralInitials()),
    ),
    6: ("branching, alpha = 1", lambda: _branching(1.0, ShiftedInverse(), (8, 16))),
    7: ("branching, alpha = 7/4", lambda: _branching(1.75, Rayleigh(xi=0.69), (8, 16, *SIZES[3:]))),
    8: ("Example 12", lambda: _methods(EXAMPLE_12, Rayleigh(), ShiftedInverse())),
    9: ("Example 15", lambda: _methods(EXAMPLE_15, ShiftedInverse())),
    10: ("Example 18", _table_10),
}
