"""Ratios between and beyond the sizes of speed.py, to show where the peers win."""

import argparse
from collections.abc import Callable, Iterator

import jax
import numpy as np
import workloads
from common import contest, hardware, print_table
from workloads import Workload, eig_peers, eigs_peers, pair

Family = Iterator[tuple[str, Workload]]


def batches() -> Family:
    for n in 2, 4, 8, 12, 16, 24, 32, 48, 64, 128:
        batch = np.random.default_rng(0).random((min(2**19 // n**2, 50_000), n, n))
        peers = eig_peers(batch) | (_loop_of_eigs(batch) if n >= 32 else {})
        yield f"{len(batch)} dense, n = {n}", Workload(jax.vmap(pair), batch, peers.copy)


def _loop_of_eigs(batch: np.ndarray) -> dict:
    calls = [eigs_peers(a)["eigs, ncv = 8"] for a in batch]
    return {"a loop over eigs": lambda: ([call()[0] for call in calls], None)}


def sizes(title: str, build: Callable[[int], Workload], *ns: int) -> Callable[[], Family]:
    return lambda: ((title.format(n), build(n)) for n in ns)


FAMILIES: dict[str, Callable[[], Family]] = {
    "batches": batches,
    "dense": sizes("dense, n = {}", workloads.dense, 256, 512, 1024, 6000),
    "clusters": sizes("three clusters, n = {}", workloads.clusters, 200, 250, 260, 800, 3000),
    "branching": sizes("branching({}, 1.75)", workloads.branching, 300, 1000, 1100),
    "bands": sizes("band, n = 20000, half-width {}", workloads.band, 2, 4, 8, 16, 64),
    "chains": sizes("tridiagonal, n = {}", workloads.long_chain, 10**4, 10**5, 10**7),
    "single_birth": sizes("single_birth({})", workloads.single_birth, 10**4, 10**6),
    "graphs": sizes("random digraph, {} nodes", workloads.graph, 20_000, 10**6),
}


def row(title: str, workload: Workload) -> list[str]:
    result = contest(workload.ready()[1], workload.peers())
    return [title, *result.cells(), f"{result.difference:.0e}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(FAMILIES)}")
    cases = (case for name in parser.parse_args().names or FAMILIES for case in FAMILIES[name]())
    header = ["workload", "fastest peer", "peer", "ours", "ratio", "difference"]
    print_table(header, (row(*case) for case in cases))
    print(f"\n{hardware()}")
