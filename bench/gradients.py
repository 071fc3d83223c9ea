"""The cost of value and gradient against the value alone, and the memory of large problems."""

import sys
from typing import Any

import jax
import numpy as np
from common import compiled, digraph, hardware, isolated, peak_gib, print_table, race
from workloads import WORKLOADS

import jaxmaxeig as jme
from jaxmaxeig import models


def total(matrix: Any) -> jax.Array:
    return jme.max_eig(matrix).value.sum()


def long_tridiagonal() -> jme.Tridiagonal:
    rates = np.arange(1.0, 10**6 + 1) ** 2
    return jme.Tridiagonal(rates[:-1], -rates - np.append(0, rates[:-1]), rates[:-1])


def workload(name: str) -> Any:
    return lambda: WORKLOADS[name][1]().argument


MATRICES = {
    "100000 five-state matrices": workload("five_state_arrays"),
    "10000 contact matrices": workload("contacts"),
    "dense, n = 2000": workload("dense"),
    "Tridiagonal, n = 10^6": long_tridiagonal,
    "its Generator": workload("long_chain"),
    "single_birth(10^6)": lambda: models.single_birth(10**6),
    "branching(3000, 1.75)": workload("branching"),
    "digraph, 10^6 nodes": lambda: jme.as_matrix(digraph(10**6)),
}


def peak(name: str, gradient: bool) -> str:
    jax.block_until_ready(compiled(jax.grad(total) if gradient else total, MATRICES[name]())[1]())
    return f"{peak_gib():.2f} GiB"


def times(name: str) -> list[str]:
    matrix = MATRICES[name]()
    calls = (compiled(f, matrix)[1] for f in (total, jax.value_and_grad(total)))
    (alone, _), (both, _) = race(*calls)
    return [f"{1e3 * alone:.0f} ms", f"{1e3 * both:.0f} ms", f"**{both / alone:.1f}x**"]


def row(name: str) -> list[str]:
    return [name, *isolated(times, name), *(isolated(peak, name, g) for g in (False, True))]


if __name__ == "__main__":
    header = ["input", "value", "with gradient", "ratio", "peak memory", "with gradient"]
    print_table(header, map(row, sys.argv[1:] or MATRICES))
    print(f"\n{hardware()}")
