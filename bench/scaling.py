"""Ratios between and beyond the sizes of speed.py, to show where the peers win."""

import argparse
from collections.abc import Callable, Iterator

import jax
import numpy as np
import scipy.sparse as sp
from common import compiled, hardware, print_table, race
from workloads import Workload, eig_peers, eigs_peers, long_chain, pair, single_birth

import jaxmaxeig as jme

Family = Iterator[tuple[str, Workload]]
RNG = np.random.default_rng(0)


def dense() -> Family:
    for n in 2, 4, 8, 16, 32, 64, 128:
        batch = RNG.random((min(2**19 // n**2, 50_000), n, n))
        peers = eig_peers(batch) | (_loop_of_eigs(batch) if n >= 32 else {})
        yield f"{len(batch)} dense, n = {n}", Workload(jax.vmap(pair), batch, peers.copy)
    for n in 256, 512, 1024, 2000, 6000:
        a = RNG.random((n, n))
        yield f"dense, n = {n}", Workload(pair, a, eigs_peers(a).copy)


def _loop_of_eigs(batch: np.ndarray) -> dict:
    calls = [eigs_peers(a)["eigs, ncv = 8"] for a in batch]
    return {"a loop over eigs": lambda: ([call()[0] for call in calls], None)}


def stiff() -> Family:
    """Two dense clusters with weak links between them, so that the gap is small."""
    for n in 200, 1000, 2000:
        half = np.arange(n) < n // 2
        rates = RNG.random((n, n)) * np.where(half == half[:, None], 1, 1e-6)
        q = jme.Generator(rates * np.geomspace(1, 1e3, n)[:, None], np.where(half, 1e-2, 1.1e-2))
        peers = eigs_peers(np.asarray(q.to_dense()), sigma=0)
        yield f"stiff dense generator, n = {n}", Workload(pair, q, peers.copy)


def bands() -> Family:
    n = 20_000
    for width in 2, 4, 8, 16, 32:
        offsets = [k for k in range(-width, width + 1) if k]
        rates = sp.diags_array([RNG.random(n - abs(k)) for k in offsets], offsets=offsets)
        rates, killing = rates + rates.T, 1.0 * (np.arange(n) < width)
        q = (rates - sp.diags_array(rates.sum(1) + killing)).tocsc()
        ours = Workload(pair, jme.Generator(rates, killing), eigs_peers(q, sigma=0).copy)
        yield f"band, n = {n}, half-width {width}", ours


def long() -> Family:
    for n in 10**5, 10**6, 10**7:
        yield f"tridiagonal, n = {n}", long_chain(n)
    for n in 10**4, 10**5, 10**6:
        yield f"single_birth({n})", single_birth(n)


FAMILIES: dict[str, Callable[[], Family]] = {f.__name__: f for f in (dense, stiff, bands, long)}


def row(title: str, workload: Workload) -> list[str]:
    peers = workload.peers()
    (seconds, (found, _)), *others = race(
        compiled(workload.ours, workload.argument)[1], *peers.values()
    )
    peer, (best, (expected, _)) = min(zip(peers, others, strict=True), key=lambda x: x[1][0])
    difference = np.max(abs(np.asarray(found) / np.asarray(expected) - 1))
    times = f"{1e3 * best:.1f} ms", f"{1e3 * seconds:.1f} ms", f"**{best / seconds:.1f}x**"
    return [title, f"`{peer}`", *times, f"{difference:.0e}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(FAMILIES)}")
    cases = (case for name in parser.parse_args().names or FAMILIES for case in FAMILIES[name]())
    header = ["workload", "fastest peer", "peer", "ours", "ratio", "difference"]
    print_table(header, (row(*case) for case in cases))
    print(f"\n{hardware()}")
