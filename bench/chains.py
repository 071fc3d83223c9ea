"""Sparse chains as people in several fields build them. Each gives its rates and its killing."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

Chain = tuple[Any, np.ndarray]


def reactions(
    shape: tuple[int, ...],
    rates: Callable[..., dict[tuple[int, ...], Any]],
    alive: Callable[..., Any] = lambda x, _: x >= 0,
) -> Chain:
    """Counts in a box. `rates` gives each change its rate, and a change that leaves the box is
    dropped. The chain is killed where it is not `alive`."""
    counts, n, whole = np.indices(shape).reshape(len(shape), -1), np.prod(shape), []
    for change, rate in rates(*counts).items():
        after = counts.T + change
        possible = ((after >= 0) & (after < shape)).all(1)
        edges = np.flatnonzero(possible), np.ravel_multi_index(after[possible].T, shape)
        whole.append(sp.csr_array((np.broadcast_to(rate, n)[possible] * 1.0, edges), (n, n)))
    kept = alive(*counts)
    rows = sum(whole)[kept]
    return rows[:, kept], rows[:, ~kept].sum(1)


def toggle(side: int = 150, burst: float = 60.0) -> Chain:
    """Two genes that repress each other."""

    def made(repressor: np.ndarray) -> np.ndarray:
        return 1 + burst / (1 + (repressor / 20) ** 3)

    return reactions(
        (side, side), lambda u, v: {(1, 0): made(v), (0, 1): made(u), (-1, 0): u, (0, -1): 1.05 * v}
    )


def tandem(side: int = 200) -> Chain:
    """Two queues in a row. The distribution falls off to 1e-150."""
    return reactions((side, side), lambda *_: {(1, 0): 1.0, (-1, 1): 3.0, (0, -1): 2.0})


def sirs(people: int = 250) -> Chain:
    """An epidemic with waning immunity, until it dies out."""

    def rates(s: np.ndarray, i: np.ndarray) -> dict[Any, Any]:
        return {(-1, 1): 3 * s * i / people, (0, -1): i, (1, 0): 0.2 * (people - s - i)}

    return reactions((people + 1,) * 2, rates, lambda s, i: (i > 0) & (s + i <= people))


def strains(people: int = 120) -> Chain:
    """Two strains of an infection, until both have died out. Neither comes back."""

    def rates(a: np.ndarray, b: np.ndarray) -> dict[Any, Any]:
        free = (1 - (a + b) / people).clip(0)
        return {(1, 0): 1.6 * a * free, (0, 1): 1.3 * b * free, (-1, 0): a, (0, -1): b}

    return reactions((people + 1,) * 2, rates, lambda a, b: (a + b > 0) & (a + b <= people))


def wealth(assets: int = 1000, incomes: int = 30) -> Chain:
    """Savings in continuous time, by upwind differences. The richest states are transient."""

    def rates(a: np.ndarray, z: np.ndarray) -> dict[Any, Any]:
        saving = 0.05 * (0.8 * assets * z / incomes - a - 20)
        luck = {(0, 1): 0.05 * (incomes - 1 - z), (0, -1): 0.05 * z}
        return {(1, 0): saving.clip(0), (-1, 0): (-saving).clip(0), **luck}

    return reactions((assets, incomes), rates)


def drift(side: int = 150, down: float = 1e3) -> Chain:
    """Two queues, until the first is served while it is empty."""
    rates = {(1, 0): 1.0, (-1, 0): down, (0, 1): 1.0, (0, -1): 2.0}
    return reactions((side + 1, side), lambda *_: rates, lambda first, _: first > 0)


def lottery(interest: float = 0.03, assets: int = 1000, incomes: int = 10) -> Chain:
    """Savings in discrete time. Wealth between two points of the grid goes to either by lot."""
    points, income = 100 * np.linspace(0, 1, assets) ** 2, np.linspace(-1, 1, incomes)
    luck = np.exp(-(np.subtract.outer(0.9 * income, income) ** 2) / 0.08)
    saved = np.add.outer((0.93 + interest) * points, 0.5 * (np.exp(income) - 0.85)).ravel()
    place, n = np.interp(saved, points, np.arange(assets)), assets * incomes
    below, states = np.minimum(place.astype(int), assets - 2), np.arange(n)
    lots = sum(
        sp.csr_array((1 - abs(place - k), (states, k * incomes + states % incomes)), (n, n))
        for k in (below, below + 1)
    )
    P = lots @ sp.kron(sp.eye_array(assets), luck / luck.sum(1, keepdims=True))
    return sp.csr_array(P - sp.diags_array(P.diagonal())), np.zeros(n)


def exclusion(sites: int = 12) -> tuple[Any, np.ndarray]:
    """Particles that hop along an open line: the rates, and what each adds to the current."""
    states, jumps = np.arange(2**sites), []
    hops = [(1 << k, 2 << k, 1.0, 0.3) for k in range(sites - 1)]
    for left, right, *rates in [(0, 1, 0.6, 0.1), *hops, (1 << sites - 1, 0, 0.7, 0.1)]:
        for source, rate, sign in zip((left, right), rates, (1, -1), strict=True):
            able = states[states & (left | right) == source]
            jumps.append(np.broadcast_arrays(able, able ^ (left | right), rate, sign))
    rows, columns, rates, signs = map(np.concatenate, zip(*jumps, strict=True))
    return sp.coo_array((rates, (rows, columns))), signs


def cells(n: int = 10_000) -> Chain:
    """A walk on the 30 nearest neighbours in a cloud of ten dimensions, until it meets one of the
    outermost hundredth along an axis. No small set of states cuts this graph in two."""
    from scipy.spatial import KDTree

    points = np.random.default_rng(0).normal(size=(n, 10))
    near = KDTree(points).query(points, range(2, 32))[1]
    rates = sp.csr_array((np.full(near.size, 1 / 30), near.ravel(), 30 * np.arange(n + 1)))
    return rates, 1.0 * (points[:, 0] > np.quantile(points[:, 0], 0.99))
