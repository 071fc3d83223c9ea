"""Our time against the fastest peer's, on whatever device JAX finds."""

import argparse
from typing import NamedTuple

import jax
import numpy as np
import plain
from common import Contest, contest, hardware, isolated, peak_gib, print_table
from fields import JOBS
from workloads import WORKLOADS

RACES = JOBS | WORKLOADS
# The rows of the manual and its picture.
HEADLINE = (
    "five_state kernels contacts contact_gradients r0 populations many_chains wells toggle dense "
    "timescales drift"
)
WIN, LOSS = "#0072b2", "#d55e00"


class Row(NamedTuple):
    title: str
    contest: Contest
    limit: float | None
    wait: float
    gib: float
    rivals: list[plain.Rival]

    def times(self) -> list[str]:
        return [self.title, *self.contest.cells(), f"{self.wait:.1f} s"]

    def against_plain_jax(self) -> list[str]:
        ours = self.contest.seconds
        return [self.title, *(cell for rival in self.rivals for cell in rival.cells(ours))]

    def details(self) -> list[str]:
        limit = "" if self.limit is None else f"{1e3 * self.limit:.1f} ms"
        return [self.title, limit, f"{self.gib:.2f} GiB", f"{self.contest.difference:.0e}"]


def measure(name: str) -> Row:
    title, build = RACES[name]
    workload = build()
    wait, ours = workload.ready()
    jax.block_until_ready(ours())
    gib = peak_gib()
    result = contest(ours, workload.peers())
    limit = workload.least().seconds() if workload.least else None
    rivals = plain.rivals(workload.matrices(), ours()[0]) if workload.matrices else []
    return Row(title, result, limit, wait, gib, rivals)


def draw(titles: list[str], ratios: np.ndarray, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure((7.5, 1.2 + 0.3 * len(titles)), layout="constrained")
    ax = figure.subplots()
    places = np.arange(len(titles))
    for shown, colour, label in (ratios >= 1, WIN, "we win"), (ratios < 1, LOSS, "we lose"):
        bars = ax.barh(places[shown], ratios[shown] - 1, left=1, color=colour, label=label)
        ax.bar_label(
            bars,
            [f"{x:.2g}x" if x < 10 else f"{x:.0f}x" for x in ratios[shown]],
            padding=3,
            fontsize=8,
        )
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_yticks(places, [title.replace("`", "") for title in titles], fontsize=9)
    ax.set(xscale="log", xlim=(min(ratios.min() / 3, 0.8), 3 * ratios.max()))
    ax.set_ylim(len(titles), -1)
    ax.xaxis.set_major_formatter("{x:g}x")
    ax.set_xlabel("the fastest peer's time over ours, once compiled")
    ax.set_title(hardware(), fontsize=8)
    ax.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(RACES)}")
    parser.add_argument("--all", action="store_true", help="every workload, and not only a dozen")
    parser.add_argument("--plot", default="speed.png", help="where to save the plot")
    arguments, rows = parser.parse_args(), []
    if unknown := set(arguments.names) - set(RACES):
        parser.error(f"unknown workloads: {', '.join(unknown)}")

    def run(name: str) -> list[str]:
        rows.append(isolated(measure, name))
        return rows[-1].times()

    header = ["workload", "fastest peer", "peer", "ours", "ratio", "first call"]
    print_table(header, map(run, arguments.names or (RACES if arguments.all else HEADLINE.split())))
    print()
    sweeps = (row.against_plain_jax() for row in rows if row.rivals)
    print_table(["workload", *plain.HEADER], sweeps)
    print()
    print_table(["workload", "limit", "peak memory", "difference"], map(Row.details, rows))
    print(f"\n{hardware()}")
    ratios = np.array([row.contest.ratio for row in rows])
    draw([row.title for row in rows], ratios, arguments.plot)


if __name__ == "__main__":
    main()
