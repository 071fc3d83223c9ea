"""Seasons and random years: 1000 models beside NumPy and SciPy, and the first call on one."""

import jax
import numpy as np
from common import compiled, contest, hardware, isolated, print_table, timed
from scipy.linalg import expm
from scipy.optimize import brentq

import jaxmaxeig as jme

MODELS, STEPS, PATHS = 1000, 1024, 64
V = np.array([[0.5, 0, 0, 0], [-0.4, 0.3, 0, 0], [0, -0.2, 0.2, 0], [0, -0.1, 0, 0.25]])


def life_cycles(count: int) -> np.ndarray:
    """Six stages that stay or grow, of which the last three breed."""
    pattern = 0.5 * np.eye(6) + 0.4 * np.eye(6, k=-1) + np.outer(np.eye(6)[0], [0, 0, 0, 1, 2, 4])
    return pattern * np.random.default_rng(0).uniform(0.5, 1, (MODELS, count, 6, 6))


def infections() -> np.ndarray:
    F = np.zeros((MODELS, 12, 4, 4))
    F[:, :9, 0, 2:] = np.random.default_rng(0).random((MODELS, 9, 2))
    return F


def periodic_by_numpy(As: np.ndarray) -> np.ndarray:
    product, scale = np.eye(As.shape[-1]), 0
    for A in As.swapaxes(0, 1):
        product = A @ product
        size = product.max((1, 2))
        product, scale = product / size[:, None, None], scale + np.log(size)
    return np.exp((scale + np.log(abs(np.linalg.eigvals(product)).max(1))) / As.shape[1])


def r0_by_scipy(Fs: np.ndarray) -> np.ndarray:
    def log_growth(R: float, F: np.ndarray) -> float:
        product = np.eye(4)
        for season in expm((F / R - V) * (365 / len(F))):
            product = season @ product
        return np.log(abs(np.linalg.eigvals(product)).max())

    return np.array([brentq(log_growth, 0.3, 5, (F,), rtol=1e-10) for F in Fs])


def stochastic_by_numpy(As: np.ndarray) -> np.ndarray:
    """All models see the same years, and lie along the last axis. 64 years do not count."""
    matrices = np.ascontiguousarray(As.transpose(1, 2, 3, 0))
    years = np.random.default_rng(0).integers(len(matrices), size=(64 + STEPS, PATHS))
    x, growth = np.ones((PATHS, As.shape[-1], len(As))), []
    for step, year in enumerate(years):
        x = np.einsum("pijm,pjm->pim", matrices[year], x)
        if step % 8 == 7:
            size = x.sum(1)
            x /= size[:, None]
            growth.append(np.log(size).mean(0))
    return np.sum(growth[8:], 0) / STEPS


def simulated(As: jax.Array) -> jax.Array:
    return jme.stochastic_growth(As, key=jax.random.key(0), steps=STEPS, paths=PATHS).value


JOBS = {
    "`periodic_eig`, 12 months of 6 stages": (
        lambda: life_cycles(12),
        lambda As: jme.periodic_eig(As).value,
        {"NumPy's loop, eigvals": periodic_by_numpy},
    ),
    "`periodic_reproduction_number`, 12 months of 4 states": (
        infections,
        lambda F: jme.periodic_reproduction_number(F, V, 365).value,
        {"expm, brentq": r0_by_scipy},
    ),
    "`stochastic_growth`, 4 kinds of year, 64 paths of 1024": (
        lambda: life_cycles(4),
        simulated,
        {"NumPy's loop": stochastic_by_numpy},
    ),
}


def row(name: str) -> list[str]:
    build, ours, peers = JOBS[name]
    given = build()
    first, _ = timed(lambda: ours(given[0]))
    _, run = compiled(lambda x: (ours(x), None), given)
    race = contest(run, {peer: lambda f=f: (f(given), None) for peer, f in peers.items()})
    return [name, *race.cells(), f"{race.difference:.0e}", f"{first:.2f} s"]


if __name__ == "__main__":
    header = ["1000 models", "peer", "its time", "ours", "ratio", "difference", "first call on one"]
    print_table(header, (isolated(row, name) for name in JOBS))
    print(f"\n{hardware()}")
