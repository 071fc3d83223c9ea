"""What the elimination of a sparse generator costs, and how that grows with the grid."""

from typing import Any

import jax
import numpy as np
from common import double_well, hardware, isolated, peak_gib, print_table, race, timed

import jaxmaxeig as jme

GRIDS = {2: (4, [100, 200, 300, 500, 1000]), 3: (10, [15, 20, 30, 40])}


def well(side: int, dimensions: int) -> jme.Generator:
    return jme.Generator(*double_well(side, dimensions, GRIDS[dimensions][0]))


def factors(chain: jme.Generator) -> Any:
    return chain._problem(chain.dtype).factors().tiles


def cells(x: dict[str, Any]) -> list[str]:
    times = (f"{x[name]:.2f} s" for name in ("ordering", "first", "warm"))
    return [*times, f"{x['stored'] / 2**17:.0f} MiB", f"{x['gib']:.2f} GiB"]


def measure(side: int, dimensions: int) -> dict[str, Any]:
    chain = well(side, dimensions)
    ordering, _ = timed(lambda: chain.rates._pattern.plan)
    first, _ = timed(lambda: jme.decay_rate(chain).check())
    ((warm, _),) = race(lambda: jme.decay_rate(chain), rounds=3)
    stored = sum(tile.size for tile in jax.tree.leaves(jax.eval_shape(factors, chain._bare())))
    return dict(n=chain.n, ordering=ordering, first=first, warm=warm, stored=stored, gib=peak_gib())


def main() -> None:
    header = ["grid", "ordering", "first call", "warm", "factors", "peak memory"]
    growth = []

    def rows() -> Any:
        for dimensions, (_, sides) in GRIDS.items():
            found = []
            for side in sides:
                found.append(x := isolated(measure, side, dimensions))
                yield [" x ".join([str(side)] * dimensions), *cells(x)]
            n, *costs = (np.log([x[name] for x in found]) for name in ("n", "warm", "stored"))
            time, memory = (np.polyfit(n, cost, 1)[0] for cost in costs)
            growth.append(
                f"In {dimensions}-D, time grows as n^{time:.2f} and factors as n^{memory:.2f}."
            )

    print_table(header, rows())
    print("", *growth, sep="\n")
    print(hardware())


if __name__ == "__main__":
    main()
