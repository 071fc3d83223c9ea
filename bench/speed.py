"""Our time against the fastest peer's, on whatever device JAX finds."""

import argparse
import functools
from typing import NamedTuple

import jax
import numpy as np
from common import compiled, hardware, isolated, peak_gib, print_table, race, timed
from workloads import WORKLOADS


class Row(NamedTuple):
    title: str
    peer: str
    peer_seconds: float
    seconds: float
    limit: float
    compile_seconds: float
    gib: float
    difference: float

    def cells(self) -> list[str]:
        times = f"{1e3 * self.peer_seconds:.0f} ms", f"{1e3 * self.seconds:.0f} ms"
        ratio, limit = f"**{self.peer_seconds / self.seconds:.1f}x**", f"{1e3 * self.limit:.1f} ms"
        costs = f"{self.compile_seconds:.1f} s", f"{self.gib:.2f} GiB", f"{self.difference:.0e}"
        return [self.title, f"`{self.peer}`", *times, ratio, limit, *costs]


def measure(name: str) -> Row:
    title, build = WORKLOADS[name]
    workload = build()
    if workload.eager:
        ours = functools.partial(workload.ours, workload.argument)
        compile_seconds, _ = timed(ours)
    else:
        compile_seconds, ours = compiled(workload.ours, workload.argument)
    jax.block_until_ready(ours())
    gib, peers = peak_gib(), workload.peers()
    (seconds, (found, _)), *others = race(ours, *peers.values())
    peer, (peer_seconds, (expected, _)) = min(
        zip(peers, others, strict=True), key=lambda x: x[1][0]
    )
    difference = np.max(abs(np.asarray(found) / np.asarray(expected) - 1))
    limit = workload.least().seconds()
    return Row(title, peer, peer_seconds, seconds, limit, compile_seconds, gib, difference)


def draw(rows: list[Row], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure((7.5, 1.3 + 0.3 * len(rows)), layout="constrained")
    ax, ratios = figure.subplots(), np.array([row.peer_seconds / row.seconds for row in rows])
    bars = ax.barh([row.title.replace("`", "") for row in rows], ratios - 1, left=1)
    ax.bar_label(bars, [f"{ratio:.1f}x" for ratio in ratios], padding=3)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlim=(min(ratios.min() / 2, 0.8), 2 * ratios.max()))
    ax.set_xlabel("the fastest peer's time over ours")
    ax.set_title(hardware(), fontsize=8)
    ax.invert_yaxis()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(WORKLOADS)}")
    parser.add_argument("--plot", default="speed.png", help="where to save the plot")
    arguments, rows = parser.parse_args(), []
    if unknown := set(arguments.names) - set(WORKLOADS):
        parser.error(f"unknown workloads: {', '.join(unknown)}")

    def run(name: str) -> list[str]:
        rows.append(isolated(measure, name))
        return rows[-1].cells()

    header = [
        "workload",
        "fastest peer",
        "peer",
        "ours",
        "ratio",
        "limit",
        "compile",
        "peak memory",
        "difference",
    ]
    print_table(header, map(run, arguments.names or WORKLOADS))
    print(f"\n{hardware()}")
    draw(rows, arguments.plot)


if __name__ == "__main__":
    main()
