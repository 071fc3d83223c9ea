"""What the elimination of a sparse generator costs, and how that grows with the grid."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from common import double_well, hardware, isolated, peak_gib, print_table, race, timed

import jaxmaxeig as jme

GRIDS = {2: (4, [100, 200, 300, 500, 1000]), 3: (10, [15, 20, 30, 40])}


def well(side: int, dimensions: int) -> jme.Generator:
    return jme.Generator(*double_well(side, dimensions, GRIDS[dimensions][0]))


def drift(side: int, dimensions: int) -> jme.Generator:
    """Steps one way are 100 times as fast as the other, and a step off the grid kills."""
    line = sp.diags_array([1.0, 100.0], offsets=[-1, 1], shape=(side, side))
    rates = functools.reduce(sp.kronsum, [line] * dimensions)
    return jme.Generator(rates, 101.0 * dimensions - rates.sum(1))


def cells(x: dict[str, Any]) -> list[str]:
    times = (f"{x[name]:.2f} s" for name in ("ordering", "first", "warm"))
    return [*times, f"{x['stored'] / 2**17:.0f} MiB", f"{x['gib']:.2f} GiB"]


def measure(build: Callable[[int, int], Any], side: int, dimensions: int) -> dict[str, Any]:
    chain = build(side, dimensions)
    ordering, plan = timed(lambda: chain.rates._pattern.plan)
    first, _ = timed(lambda: jme.decay_rate(chain).check())
    ((warm, _),) = race(lambda: jme.decay_rate(chain), rounds=3)
    stored = sum((s.pivots.size + 2 * s.boundary.size) * s.pivots.shape[-1] for s in plan.steps)
    return dict(n=chain.n, ordering=ordering, first=first, warm=warm, stored=stored, gib=peak_gib())


def main() -> None:
    header = ["grid", "ordering", "first call", "warm", "factors", "peak memory"]
    growth = []

    def rows() -> Any:
        for dimensions, (_, sides) in GRIDS.items():
            found = []
            for side in sides:
                found.append(x := isolated(measure, well, side, dimensions))
                yield [" x ".join([str(side)] * dimensions), *cells(x)]
            n, *costs = (np.log([x[name] for x in found]) for name in ("n", "warm", "stored"))
            time, memory = (np.polyfit(n, cost, 1)[0] for cost in costs)
            growth.append(
                f"In {dimensions}-D, time grows as n^{time:.2f} and factors as n^{memory:.2f}."
            )
        yield ["100 x 100, with a strong drift", *cells(isolated(measure, drift, 100, 2))]

    print_table(header, rows())
    print("", *growth, sep="\n")
    print(hardware())


if __name__ == "__main__":
    main()
