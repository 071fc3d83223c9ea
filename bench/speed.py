"""Our time against the fastest peer's, on whatever device JAX finds."""

import argparse
from typing import NamedTuple

import jax
import numpy as np
from common import Contest, contest, hardware, isolated, peak_gib, print_table
from workloads import WORKLOADS


class Row(NamedTuple):
    title: str
    contest: Contest
    limit: float
    compile_seconds: float
    gib: float

    def cells(self) -> list[str]:
        costs = f"{1e3 * self.limit:.1f} ms", f"{self.compile_seconds:.1f} s", f"{self.gib:.2f} GiB"
        return [self.title, *self.contest.cells(), *costs, f"{self.contest.difference:.0e}"]


def measure(name: str) -> Row:
    title, build = WORKLOADS[name]
    workload = build()
    compile_seconds, ours = workload.ready()
    jax.block_until_ready(ours())
    gib = peak_gib()
    result = contest(ours, workload.peers())
    return Row(title, result, workload.least().seconds(), compile_seconds, gib)


def draw(rows: list[Row], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure((7.5, 1.3 + 0.3 * len(rows)), layout="constrained")
    ax, ratios = figure.subplots(), np.array([row.contest.ratio for row in rows])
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
