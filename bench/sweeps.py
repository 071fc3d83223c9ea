"""The throughput of `sweep` over five-state decay rates, on one core and on all, against `vmap`."""

import functools
import time

import jax
import numpy as np
from common import compiled, hardware, isolated, peak_gib, print_table, race

import jaxmaxeig as jme


def rate(b4: jax.Array) -> jax.Array:
    return jme.decay_rate(jme.models.five_state(b4)).value


def row(count: int) -> list[str]:
    b4 = np.geomspace(1e-2, 1e4, count)
    sweeps = [functools.partial(jme.sweep, rate, b4, progress=False, cores=k) for k in (None, 1)]
    sweeps[0]()
    cpu, wall = time.process_time(), time.perf_counter()
    sweeps[0]()
    busy, gib = (time.process_time() - cpu) / (time.perf_counter() - wall), peak_gib()
    sizes = 10**4, 10**5, 10**6
    plain = [compiled(jax.vmap(rate), b4[:: count // size])[1] for size in sizes]
    every, one, *others = (seconds for seconds, _ in race(*sweeps, *plain))
    best = max(size / seconds for size, seconds in zip(sizes, others, strict=True))
    speeds = (f"{x / 1e6:.1f}" for x in (best, count / one, count / every))
    return [
        f"{count:,}",
        *speeds,
        f"**{count / every / best:.2f}x**",
        f"{busy:.1f}",
        f"{gib:.2f} GiB",
    ]


if __name__ == "__main__":
    speeds = "best `vmap`", "`sweep`, `cores=1`", "`sweep`"
    header = ["members", *speeds, "ratio to `vmap`", "busy cores", "peak memory"]
    print_table(header, (isolated(row, count) for count in (10**6, 10**7)))
    print(f"\nMillions of members a second. {hardware()}")
