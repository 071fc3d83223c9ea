"""The time for 10000 matrices of 16 x 16, against the share of them that is hard."""

import functools
from typing import Any

import jax
from common import hardware, print_table, race
from families import extreme, vaccinated
from workloads import pair

import jaxmaxeig as jme

SHARES = 0, 0.001, 0.01, 0.1, 0.5, 1
CALLS = {
    "under `jit`": jax.jit(pair),
    "outside it": pair,
    "in `sweep`": functools.partial(jme.sweep, pair, progress=False),
}


def rows() -> Any:
    for title, family in ("reducible", vaccinated), ("beyond the float range", extreme):
        batches = [jax.device_put(family(share)) for share in SHARES]
        for how, call in CALLS.items():
            times = race(*(functools.partial(call, batch) for batch in batches), rounds=3)
            yield [title, how, *(f"{1e3 * seconds:.0f} ms" for seconds, _ in times)]


if __name__ == "__main__":
    print_table(["hard members", "call", *(f"{100 * share:g}%" for share in SHARES)], rows())
    print(f"\n{hardware()}")
