"""The accuracy of a committor and of implied timescales, beside deeptime's.

It needs `pip install deeptime`, which nothing else in the project does.
"""

import warnings
from collections.abc import Callable
from typing import Any

import mpmath
import numpy as np
import scipy.sparse as sp
from common import print_table, relative_error
from deeptime import __version__
from deeptime.markov.tools import analysis

import jaxmaxeig as jme

N, K = 120, 3


def four_wells(barrier: float) -> np.ndarray:
    """The transition probabilities of a Metropolis walk along a tilted cosine."""
    x = np.linspace(-1.5, 1.5, N)
    rise = np.diff(barrier * (np.cos(2 * np.pi * x) / 2 + 0.05 * x))
    moves = np.diag(np.exp(-rise.clip(0)), 1) / 3 + np.diag(np.exp(rise.clip(max=0)), -1) / 3
    return moves + np.diag(1 - moves.sum(1))


def true_values(P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The committor from end to end, and the timescales, of the chain with P's moves."""
    up, down = ([mpmath.mpf(x) for x in P.diagonal(d)] for d in (1, -1))
    steps = np.cumprod([1, *(a / b for a, b in zip(down, up[1:], strict=False))])
    committor = np.append(0, np.cumsum(steps) / steps.sum())

    def slower(rate: Any) -> int:
        """The number of decay rates below this one, by Sturm's count."""
        count, pivot = 0, 1
        for a, b, before in zip([0, *down], [*up, 0], [0, *up], strict=True):
            pivot = a + b - rate - a * before / pivot
            count += pivot < 0
        return count

    def timescale(j: int) -> Any:
        low, high = mpmath.mpf(-200), mpmath.mpf(0)
        for _ in range(80):
            middle = (low + high) / 2
            low, high = (low, middle) if slower(mpmath.exp(middle)) > j else (middle, high)
        return -1 / mpmath.log1p(-mpmath.exp(low))

    return committor.astype(float), np.array([timescale(j + 1) for j in range(K)], float)


def best_error(calls: list[Callable[[], Any]], true: np.ndarray) -> str:
    errors = []
    for call in calls:
        try:
            errors.append(relative_error(call(), true))
        except (RuntimeError, ValueError):
            continue
    return f"{np.nanmin(errors):.0e}" if np.isfinite(errors).any() else "none finite"


def rows(barrier: float) -> list[list[str]]:
    P, states = four_wells(barrier), np.arange(N)
    with mpmath.workprec(500):
        committor, times = true_values(P)
    chain, forms = jme.Generator.from_probabilities(P), (P, sp.csr_matrix(P))
    ours = jme.hitting_probability(chain, states == N - 1, states > 0), jme.timescales(P, K, lag=1)
    committors = [lambda T=T: analysis.committor(T, [0], [N - 1]) for T in forms]
    timescales = [
        lambda T=T, known=known: analysis.timescales(T, k=K + 1, reversible=known)[1:]
        for T in forms
        for known in (False, True)
    ]
    names = f"committor, least entry {committor[1]:.0e}", f"timescales, slowest {times[0]:.0e}"
    both = zip(names, ours, (committors, timescales), (committor, times), strict=True)
    return [
        [f"{barrier:g} kT", name, f"{relative_error(x, true):.0e}", best_error(peers, true)]
        for name, x, peers, true in both
    ]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="deeptime|scipy|numpy")
    header = ["barrier", "question", "our error", f"deeptime {__version__}"]
    print_table(header, (row for barrier in (10, 25, 40) for row in rows(barrier)))
