"""Every form and question in float32, with entries that are exact and answers that are known.

The entries have 16 bits or more, which a product in TF32 or bfloat16 would round away.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

import jaxmaxeig as jme
from jaxmaxeig import models

N, ROOT = 300, 1024.0
STATES = np.arange(N)
OFFSETS = STATES - STATES[:, None]


def array(pattern: Any) -> np.ndarray:
    """Rows that sum to `ROOT`, after a similarity by powers of two."""
    n = len(pattern)
    rng = np.random.default_rng(0)
    rates = rng.integers(2**15, 2**16, (n, n)) * (pattern & ~np.eye(n, dtype=bool))
    rates = rates >> np.log2(pattern.sum(1, keepdims=True)).astype(int) >> 1
    rates = 2.0**-7 * rates
    h = 2.0 ** rng.integers(3, size=n)
    return ((rates + np.diag(ROOT - rates.sum(1))) * h / h[:, None]).astype(np.float32)


def _dense() -> np.ndarray:
    return array(np.ones((N, N), bool))


def _grid() -> Any:
    near = abs(OFFSETS) == 1
    return jme.as_matrix(sp.csr_array(array(near | (OFFSETS % 17 == 0) & (abs(OFFSETS) < 70))))


FORMS: dict[str, Callable[[], Any]] = {
    "small arrays": lambda: np.stack([array(np.ones((12, 12), bool))] * 100),
    "a dense array": _dense,
    "a dense `Generator`": lambda: jme.Generator.from_matrix(_dense()),
    "`Tridiagonal`": lambda: jme.as_matrix(array(abs(OFFSETS) <= 1)),
    "`Banded`": lambda: jme.as_matrix(array(abs(OFFSETS) <= 3)),
    "`Bordered`": lambda: jme.as_matrix(array((abs(OFFSETS) <= 1) | (STATES == 0))),
    "`Hessenberg`": lambda: jme.Hessenberg(array(OFFSETS >= -1)),
    "`Sparse`": _grid,
    "an `Operator` that multiplies by an array": lambda: jme.Operator(
        lambda v, a: a @ v, N, _dense()
    ),
}


def _queue(n: int = 40) -> jme.Generator:
    return models.birth_death(np.float32(1), np.float32(2), np.zeros(n, np.float32))


def _gradient() -> tuple[Any, Any]:
    """The root is homogeneous of degree 1."""
    a = _dense()
    return (jax.grad(lambda a: jme.max_eig(a).value)(a) * a).sum(), ROOT


def _r0() -> tuple[Any, Any]:
    a = array(np.ones((12, 12), bool))
    return jme.reproduction_number(a, 1.5 * np.eye(12, dtype=np.float32)).value, ROOT / 1.5


K = np.arange(40)
RATES = 3 - np.sqrt(8) * np.cos(np.pi * np.arange(1, 4) / 8)
QUESTIONS: dict[str, Callable[[], tuple[Any, Any]]] = {
    "a gradient": _gradient,
    "R0": _r0,
    "a distribution down to 1e-12": lambda: (jme.quasi_stationary(_queue()), 0.5 ** (K + 1)),
    "a first passage": lambda: (jme.absorption_time(_queue(), K < 39)[38], 2.0**39 - 1),
    "a committor": lambda: (
        jme.hitting_probability(_queue(), K == 39, K > 0),
        (2.0**K - 1) / (2.0**39 - 1),
    ),
    "a gap": lambda: (jme.spectral_gap(_queue(8)).value, RATES[0]),
    "timescales": lambda: (jme.timescales(_queue(8), 3), 1 / RATES),
}
