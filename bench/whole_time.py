"""The time from the call to the answer in a new process, compilation included, beside `eig` and ten
lines of JAX. All get the same NumPy array."""

import tempfile
from collections.abc import Callable
from typing import Any

import families
import jax
import numpy as np
import plain
from common import hardware, isolated, print_table, timed

import jaxmaxeig as jme


def repeated(matrices: np.ndarray, count: int) -> np.ndarray:
    return np.resize(matrices, (count, *matrices.shape[1:]))


def five_state(count: int) -> np.ndarray:
    rates = np.asarray(jme.models.five_state(1.0).rates)
    Q = repeated((rates - np.diag(rates.sum(1)))[None], count)
    Q[:, -1, -1] -= np.geomspace(1e-2, 1e4, count)
    return Q


def queue(n: int) -> np.ndarray:
    return (np.eye(n, k=-1) - 3 * np.eye(n) + 2 * np.eye(n, k=1))[None]


JOBS: dict[str, tuple[Callable[[int], np.ndarray], tuple[int, ...]]] = {
    "life cycles of 12 stages": (lambda k: repeated(families.populations(), k), (1, 10**4, 10**6)),
    "contact matrices of 16 ages": (lambda k: repeated(families.contacts(), k), (10**3, 10**5)),
    "kernels of 100 sizes": (lambda k: repeated(families.kernels(), k), (100, 3000)),
    "chains of five states": (five_state, (10**4, 10**6)),
    "states in one queue with a drift": (queue, (2000,)),
}


def ours(matrices: np.ndarray) -> Any:
    """One large matrix is worth a look for its structure."""
    return jme.max_eig(jme.as_matrix(matrices[0]) if matrices.shape[-1] > 1000 else matrices).value


def by_eig(matrices: np.ndarray) -> Any:
    return np.linalg.eig(matrices)[0].real.max(-1)


def by_squaring(matrices: np.ndarray) -> Any:
    return jax.jit(plain.squaring)(matrices)[0]


def first_call(solve: Callable[[np.ndarray], Any], job: str, size: int) -> tuple[float, Any]:
    jax.config.update("jax_enable_compilation_cache", False)
    jax.devices()
    matrices = JOBS[job][0](size)
    seconds, values = timed(lambda: solve(matrices))
    return seconds, np.asarray(values)


def row(job: str, size: int) -> list[str]:
    runs = [isolated(first_call, solve, job, size) for solve in (ours, by_eig, by_squaring)]
    (_, true), best = runs[0], min(seconds for seconds, _ in runs)

    def cell(seconds: float, values: np.ndarray) -> str:
        wrong = 1 - np.isclose(values, true, plain.TOLERANCE, 0).mean()
        time = f"{seconds:.2g} s" if seconds < 100 else f"{seconds:.0f} s"
        note = f", {100 * wrong:.3g}% wrong" if wrong >= 0.001 else ""
        return (f"**{time}**" if seconds == best else time) + note

    return [f"{size:,} {job}", *(cell(*run) for run in runs)]


def gradients(cache: str) -> float:
    jax.config.update("jax_compilation_cache_dir", cache)
    slopes = jax.jit(jax.vmap(jax.grad(lambda a: jme.max_eig(a).value)))
    matrices = families.contacts()[:1000]
    return timed(lambda: slopes(matrices))[0]


if __name__ == "__main__":
    rows = (row(job, size) for job, (_, sizes) in JOBS.items() for size in sizes)
    print_table(["job", "jaxmaxeig", "`numpy.linalg.eig`", "plain JAX"], rows)
    with tempfile.TemporaryDirectory() as cache:
        cold, again = (isolated(gradients, cache) for _ in range(2))
    print(f"\nA first gradient under jit takes {cold:.1f} s, and {again:.1f} s from the cache.")
    print(hardware())
