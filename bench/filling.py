"""Sweeps that are large enough to fill a GPU. A CPU gets a hundredth of the members."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import families
import jax
import numpy as np
import plain
from common import compiled, race, timed
from workloads import five_state_matrices, pair, single_birth_matrices, single_birth_pair

from jaxmaxeig import models

HEADER = ["sweep", "verdict", "members", "ours", "compile", "bandwidth", "`eig`", *plain.HEADER]
# The peers are timed on a sample with at most so many entries, and scaled up.
FOR_EIG, FOR_A_GPU, FOR_A_CPU = 2**21, 2**28, 2**22


class Sweep(NamedTuple):
    """`solve` takes one of the `members(count)`, and `matrices` writes out several."""

    count: int
    members: Callable[[int], Any]
    solve: Callable[[Any], Any] = pair
    matrices: Callable[[Any], Any] = np.asarray


def _repeated(family: Callable[[], np.ndarray]) -> Callable[[int], np.ndarray]:
    return lambda count: np.tile(family(), (count // families.COUNT, 1, 1))


SWEEPS = {
    "sweep of b4, five states": Sweep(
        10**7,
        lambda count: np.geomspace(1e-2, 1e4, count),
        lambda b4: pair(models.five_state(b4)),
        five_state_matrices,
    ),
    "sweep of contact matrices, 16 x 16": Sweep(10**6, _repeated(families.contacts)),
    "sweep of life cycles, 12 stages": Sweep(10**6, _repeated(families.populations)),
    "sweep of N, up to 1000 states": Sweep(
        10**4,
        lambda count: np.linspace(1000, 8, count).astype(int),
        single_birth_pair,
        single_birth_matrices,
    ),
}


def bandwidth() -> float:
    """The bytes that the device reads and writes in a second, when it does nothing else."""
    large = np.ones(2**26)
    ((seconds, _),) = race(compiled(lambda x: x + 1, large)[1], pause=0)
    return 2 * large.nbytes / seconds


def measured(title: str) -> tuple[float, list[str]]:
    """Our greatest difference from `eig` on its sample, and the cells after the verdict."""
    sweep, is_cpu = SWEEPS[title], jax.default_backend() == "cpu"
    members = sweep.members(sweep.count // (100 if is_cpu else 1))
    wait, call = compiled(jax.vmap(sweep.solve), members)
    ((seconds, results),) = race(call, pause=0)
    roots = np.asarray(results[0])
    traffic = members.nbytes + sum(x.nbytes for x in jax.tree.leaves(results))
    entries = len(members) * sweep.matrices(members[:1]).size

    stride = math.ceil(entries / FOR_EIG)
    sample = sweep.matrices(members[::stride])
    by_eig, values = timed(lambda: np.linalg.eig(sample)[0].real.max(-1))
    # `eig` has no digits below the size of the entries.
    difference = abs(values - roots[::stride]) / abs(sample).max((1, 2))
    by_eig *= len(members) / len(sample)

    stride = math.ceil(entries / (FOR_A_CPU if is_cpu else FOR_A_GPU))
    rivals = plain.rivals(sweep.matrices(members[::stride]), roots, stride)
    return float(difference.max()), [
        f"{len(members):,}",
        f"{1e3 * seconds:.0f} ms",
        f"{wait:.1f} s",
        f"{100 * traffic / seconds / bandwidth():.2g}%",
        f"{1e3 * by_eig:.0f} ms, **{by_eig / seconds:.1f}x**",
        *(cell for rival in rivals for cell in rival.cells(seconds)),
    ]
