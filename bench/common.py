"""Timing, and the matrices that several benchmarks use."""

import multiprocessing
import os
import platform
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

import jaxmaxeig as jme

# By default the first process would take most of a GPU's memory, and leave none to the others.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def timed(f: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = jax.block_until_ready(f())
    return time.perf_counter() - started, result


def race(
    *runners: Callable[[], Any], rounds: int = 5, pause: float = 0.2
) -> list[tuple[float, Any]]:
    """Each runner's best time and its result. They take turns, so that noise hits all alike.

    A turn begins with a pause, as the last runner's threads spin on for a while. It is two calls,
    of which the first wakes its own.
    """
    best = [timed(f) for f in runners]
    for _ in range(rounds if sum(t for t, _ in best) < 10 else 1):
        for k, f in enumerate(runners):
            time.sleep(pause)
            best[k] = min(best[k], timed(f), timed(f), key=lambda x: x[0])
    return best


class Contest(NamedTuple):
    """Our time, the fastest peer with its time, and the relative difference of the answers."""

    seconds: float
    peer: str
    peer_seconds: float
    difference: float

    @property
    def ratio(self) -> float:
        return self.peer_seconds / self.seconds

    def cells(self) -> list[str]:
        times = (f"{1e3 * t:.{int(t < 0.1)}f} ms" for t in (self.peer_seconds, self.seconds))
        return [f"`{self.peer}`", *times, f"**{self.ratio:.{1 + (self.ratio < 0.1)}f}x**"]


def contest(ours: Callable[[], Any], peers: dict[str, Callable[[], Any]]) -> Contest:
    """Each call gives its answer and whatever else it has computed."""
    (seconds, (found, _)), *others = race(ours, *peers.values())
    peer, (best, (expected, _)) = min(zip(peers, others, strict=True), key=lambda x: x[1][0])
    return Contest(seconds, peer, best, relative_error(found, expected))


def relative_error(found: Any, true: Any) -> float:
    """Where the true value is 0, the error itself."""
    found, true = np.asarray(found), np.asarray(true)
    return float(np.max(abs(found - true) / np.where(true == 0, 1, abs(true))))


def compiled(f: Callable[..., Any], *args: Any) -> tuple[float, Callable[[], Any]]:
    """The seconds that jit takes to trace and compile f, and the call."""
    args = jax.device_put(args)
    seconds, executable = timed(lambda: jax.jit(f).lower(*args).compile())
    return seconds, lambda: executable(*args)


def isolated(f: Callable[..., Any], *args: Any) -> Any:
    """f(*args) in a process of its own, with a cold compiler and its own peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(f, *args).result()


def peak_gib() -> float:
    """The most memory used so far: the device's if it says, and else the whole process's."""
    if stats := jax.devices()[0].memory_stats():
        return stats["peak_bytes_in_use"] / 2**30
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 2 ** (30 if platform.system() == "Darwin" else 20)


def hardware() -> str:
    device, name = jax.devices()[0], platform.processor()
    if device.platform != "cpu":
        name = f"{jax.device_count()} x {device.device_kind}"
    elif (info := Path("/proc/cpuinfo")).exists():
        names = [x.split(": ")[1] for x in info.read_text().splitlines() if "model name" in x]
        name = f"{len(names)} x {names[0]}" if names else name
    return f"{device.platform} ({name}), JAX {jax.__version__}"


def print_table(header: list[str], rows: Any) -> None:
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = [*map(str, row), *[""] * (len(header) - len(row))]
        print(f"| {' | '.join(cells)} |", flush=True)


def power_chain(n: int, p: Any) -> jme.Generator:
    """Rate k^p both ways between k - 1 and k, and killing n^p at the last state."""
    rates = np.arange(1.0, n + 1) ** np.asarray(p)[..., None]
    return jme.models.birth_death(rates[..., :-1], rates[..., :-1], rates * (np.arange(n) == n - 1))


def path(n: int) -> Any:
    return sp.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1])


def double_well(side: int, dimensions: int, barrier: float) -> tuple[Any, np.ndarray]:
    """The rates and the killing of a walk on a grid, with its states shuffled.

    The potential is a tilted double well along one axis, whose far end kills, and a bowl along
    the others. The rate to a neighbour is exp((U here - U there) / 2).
    """
    x = np.linspace(-1.5, 1.5, side)

    def chain(potential: np.ndarray) -> Any:
        half = np.diff(potential) / 2
        return sp.diags_array([np.exp(half), np.exp(-half)], offsets=[-1, 1])

    rates = chain(barrier * ((x**2 - 1) ** 2 + 0.1 * x))
    for _ in range(dimensions - 1):
        rates = sp.kronsum(chain(barrier / 4 * x**2), rates, "csr")
    order = np.random.default_rng(0).permutation(side**dimensions)
    return rates[order][:, order], 1.0 * (order >= (side - 1) * side ** (dimensions - 1))


def digraph(n: int, degree: int = 10) -> Any:
    rng, rows = np.random.default_rng(0), np.repeat(np.arange(n), degree)
    return sp.csr_array((rng.random(len(rows)), (rows, rng.integers(n, size=len(rows)))), (n, n))
