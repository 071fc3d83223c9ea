"""The throughput of `sweep` over five-state decay rates, against plain `vmap` on one device."""

import jax
import numpy as np
from common import compiled, hardware, isolated, peak_gib, print_table, race

import jaxmaxeig as jme


def rate(b4: jax.Array) -> jax.Array:
    return jme.decay_rate(jme.models.five_state(b4)).value


def row(count: int, devices: int) -> list[str]:
    jax.config.update("jax_num_cpu_devices", devices)
    b4 = np.geomspace(1e-2, 1e4, count)
    jme.sweep(rate, b4, progress=False)
    gib, sizes = peak_gib(), (10**4, 10**5, 10**6)
    plain = [compiled(jax.vmap(rate), b4[:: count // size])[1] for size in sizes]
    (seconds, _), *others = race(lambda: jme.sweep(rate, b4, progress=False), *plain)
    best = max(size / t for size, (t, _) in zip(sizes, others, strict=True))
    speeds = f"{count / seconds:,.0f}", f"{best:,.0f}", f"**{count / seconds / best:.2f}x**"
    return [f"{count:,}", str(jax.device_count()), *speeds, f"{gib:.2f} GiB"]


if __name__ == "__main__":
    header = ["members", "devices", "`sweep`, a second", "best `vmap`", "ratio", "peak memory"]
    print_table(header, (isolated(row, count, d) for count in (10**6, 10**7) for d in (1, 2)))
    print(f"\n{hardware()}")
