"""Relative errors on the hard kinds: ours, LAPACK's and ARPACK's.

To save time, LAPACK is skipped beyond 2000 states, and ARPACK beyond 100000.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from common import double_well, hardware, path, power_chain, print_table, relative_error
from scipy.sparse.linalg import ArpackError, eigs

import jaxmaxeig as jme
from jaxmaxeig import models

M = np.array([[1, 2, 0, 0], [3, 14, 11, 0], [9, 10, 11, 1], [5, 6, 7, 8.0]])


def toeplitz(n: int, diagonals: dict[int, float]) -> Any:
    return sp.diags_array(list(diagonals.values()), offsets=list(diagonals), shape=(n, n)).tocsr()


def queue(n: int, down: float, stay: float, up: float) -> tuple[Any, float]:
    root = stay + 2 * np.sqrt(down * up) * np.cos(np.pi / (n + 1))
    return toeplitz(n, {-1: down, 0: stay, 1: up}), root


def star(n: int) -> tuple[Any, float]:
    spokes = sp.coo_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n))
    return spokes + spokes.T, np.sqrt(n - 1)


def killed_walk(side: int) -> tuple[Any, float]:
    q = sp.kronsum(path(side), path(side)) - 4 * sp.eye_array(side**2)
    return q, -8 * np.sin(np.pi / (2 * side + 2)) ** 2


def cycle(n: int) -> tuple[Any, float]:
    weights = np.linspace(0.5, 1.5, n)
    return np.roll(np.diag(weights), 1, 1), np.exp(np.log(weights).mean())


# Each gives a matrix and its root: a closed form, or from bisection in 640-bit arithmetic.
CASES: dict[str, Callable[[], tuple[Any, float]]] = {
    "queue with drift, n = 1000": lambda: queue(1000, 1.0, -3.0, 2.0),
    "dense array with drift, n = 200": lambda: (
        queue(200, 0.8, 0.1, 0.05)[0].toarray(),
        queue(200, 0.8, 0.1, 0.05)[1],
    ),
    "band with drift, n = 2000": lambda: (
        toeplitz(2000, {-1: 8.0, 0: -9.0, 2: 1.0}),
        -1.4404923281641682,
    ),
    "birth and death, n = 40": lambda: (
        models.birth_death(3, 1, np.eye(40)[0]),
        -1.0967017786626612e-19,
    ),
    "branching(400, 1)": lambda: (models.branching(400, 1.0), -1.8208442559263128e-69),
    "stiff chain, n = 10^6": lambda: (power_chain(10**6, 2.0), -0.27912060545510936),
    "weighted cycle, n = 100": lambda: cycle(100),
    "Jordan block, n = 30": lambda: (np.eye(30) + np.eye(30, k=1), 1.0),
    "a matrix times 1e-200": lambda: (M * 1e-200, 24.029260569548505e-200),
    "path, 2000 nodes": lambda: queue(2000, 1.0, 0.0, 1.0),
    "star, 5000 nodes": lambda: star(5000),
    "killed walk, 300 x 300 grid": lambda: killed_walk(300),
    "double well, 100 x 100 grid": lambda: (
        jme.Generator(*double_well(100, 2, 30)),
        -4.346401113245965e-25,
    ),
}


def lapack(a: Any) -> float:
    return np.linalg.eig(a.toarray() if sp.issparse(a) else a)[0].real.max()


def arpack(a: Any) -> float:
    start = np.ones(a.shape[0])
    return eigs(a, 1, which="LR", v0=start, tol=1e-12, maxiter=5000)[0][0].real


def row(name: str) -> list[str]:
    matrix, root = CASES[name]()
    result, n = jme.max_eig(matrix).check(), matrix.shape[0]
    assert result.lower <= root <= result.upper

    def error(solver: Callable[[Any], float], largest: int) -> str:
        if n > largest:
            return "skipped"
        array = np.asarray(matrix.to_dense()) if isinstance(matrix, jme.Generator) else matrix
        try:
            return f"{relative_error(solver(array), root):.0e}"
        except ArpackError:
            return "raises"

    ours = relative_error(result.value, root), (result.upper - result.lower) / abs(root)
    peers = error(lapack, 2000), error(arpack, 10**5)
    return [name, f"{root:.6g}", *(f"{x:.0e}" for x in ours), *peers]


def _well() -> jme.Generator:
    x = np.linspace(-1.5, 1.5, 100)
    half = np.diff(30 * ((x**2 - 1) ** 2 + 0.1 * x)) / 2
    return models.birth_death(np.exp(-half), np.exp(half), np.zeros(100))


def gap(chain: jme.Generator) -> tuple[Any, Any]:
    values = np.sort(scipy.linalg.eigvals(np.asarray(chain.to_dense())).real)
    return jme.spectral_gap(chain).check().value, values[-1] - values[-2]


def r0(F: np.ndarray, V: Any) -> tuple[Any, Any]:
    array = -np.asarray(V.to_dense()) if isinstance(V, jme.Generator) else V
    peer = abs(scipy.linalg.eigvals(F @ scipy.linalg.inv(array))).max()
    return jme.reproduction_number(F, V).check().value, peer


def passage(n: int) -> tuple[Any, Any]:
    chain = models.birth_death(0.1, 0.3, np.zeros(n + 1))
    peer = scipy.linalg.solve(-np.asarray(chain.to_dense())[:n, :n], np.ones(n))
    return jme.absorption_time(chain, np.arange(n + 1) < n)[n - 1], peer[-1]


# Each has its true value, and gives our answer and SciPy's.
QUESTIONS: dict[str, tuple[float, Callable[[], tuple[Any, Any]]]] = {
    "gap of a queue with drift, n = 1000": (
        3 - np.sqrt(8) * np.cos(np.pi / 1000),
        lambda: gap(models.birth_death(1.0, 2.0, np.zeros(1000))),
    ),
    "gap of a double well, n = 100": (4.3268585433707677e-14, lambda: gap(_well())),
    "R0 along a river, 200 patches": (
        1 / (10 - 6 * np.cos(np.pi / 201)),
        lambda: r0(np.eye(200), toeplitz(200, {-1: -9.0, 0: 10.0, 1: -1.0}).toarray()),
    ),
    "R0 with movement 1e12 times recovery": (
        3.0,
        lambda: r0(0.3 * np.eye(20), models.birth_death(1e11, 2e11, np.full(20, 0.1))),
    ),
    "first passage against a drift, n = 39": (5.0 * (3**39 - 1), lambda: passage(39)),
}


def question_errors(name: str) -> list[float]:
    """Ours and SciPy's."""
    true, answers = QUESTIONS[name]
    with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
        return [relative_error(x, true) for x in answers()]


def question_row(name: str) -> list[str]:
    return [name, f"{QUESTIONS[name][0]:.6g}", *(f"{x:.0e}" for x in question_errors(name))]


if __name__ == "__main__":
    header = ["input", "eigenvalue", "our error", "our bracket", "`numpy.linalg.eig`", "`eigs`"]
    print_table(header, map(row, CASES))
    print()
    print_table(["question", "answer", "our error", "SciPy's"], map(question_row, QUESTIONS))
    print(f"\n{hardware()}")
