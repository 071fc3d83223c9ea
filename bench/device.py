"""Check the answers and time the benchmarks on this machine's GPU, and print tables to send us.

Every row runs in a process of its own, so one that fails does not stop the others. The exit
status is 1 if any did. A TPU gets only the rows in float32.
"""

import argparse
import functools
import os
import platform
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import filling
import jax
import numpy as np
import scipy
from checks import CHECKS, Check
from common import contest, hardware, isolated, print_table
from workloads import WORKLOADS

import jaxmaxeig as jme

HEADER = ["test", "verdict", "error", "fastest peer", "peer", "ours", "ratio", "compile"]
# One workload of each other kind than the sweeps. Float32 agrees with its peers to four digits.
TIMED = "long_chain", "dense", "wells"
TIMED_IN_FLOAT32 = ("contacts",)


class Outcome(NamedTuple):
    verdict: str
    cells: tuple[str, ...] = ()


def judged(error: float, tolerance: float, *cells: str) -> Outcome:
    return Outcome("ok" if error <= tolerance else "**WRONG**", (f"{error:.0e}", *cells))


def checked(check: Check) -> Outcome:
    return judged(check.error(), check.tolerance)


def timed(name: str, float32: bool = False) -> Outcome:
    workload = WORKLOADS[name][1]()
    if float32:
        workload = workload._replace(argument=workload.argument.astype("f4"), agreement=1e-4)
    seconds, ours = workload.ready()
    result = contest(ours, workload.peers())
    return judged(result.difference, workload.agreement, *result.cells(), f"{seconds:.1f} s")


def swept(title: str) -> Outcome:
    difference, cells = filling.measured(title)
    return Outcome(judged(difference, 1e-6).verdict, tuple(cells))


def attempt(test: Callable[[], Outcome]) -> Outcome:
    try:
        return isolated(test)
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".replace("|", "/").split())
        return Outcome(f"**FAILED**: {cause[:200]}")


def machine() -> str:
    versions = ", ".join(f"{m.__name__} {m.__version__}" for m in (jme, np, scipy))
    lines = [f"{hardware()}, {versions}, Python {platform.python_version()}, {platform.system()}"]
    if jax.default_backend() == "cpu":
        lines.append('JAX found no GPU, so this is a CPU run. For one, pip install ".[cuda]".')
    return "\n\n".join(lines)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the tests with one of these in the name")
    parser.add_argument("--checks", action="store_true", help="leave out the timed tests")
    parser.add_argument("--all", action="store_true", help="time every workload, not just a few")
    given = parser.parse_args(arguments)

    # This process leaves the device to the others.
    tpu = isolated(jax.default_backend) == "tpu"
    checks = {x.title: functools.partial(checked, x) for x in CHECKS if x.float32 or not tpu}
    names = () if tpu else WORKLOADS if given.all or given.words else TIMED
    races = {f"{WORKLOADS[k][0]} (timed)": functools.partial(timed, k) for k in names}
    for name in TIMED_IN_FLOAT32:
        races[f"float32: {WORKLOADS[name][0]} (timed)"] = functools.partial(timed, name, True)
    sweeps = {title: functools.partial(swept, title) for title in filling.SWEEPS if not tpu}
    tests = checks if given.checks else checks | races | sweeps
    titles = [title for title in tests if any(word in title for word in given.words or [""])]
    if not titles:
        parser.error(f"no test has that in its name; they are: {'; '.join(tests)}")
    verdicts = []

    def row(title: str) -> list[str]:
        verdict, cells = attempt(tests[title])
        verdicts.append(verdict)
        return [title, verdict, *cells]

    def rows() -> Iterator[list[str]]:
        """The checks mostly compile, so they run side by side. A TPU serves only one process."""
        with ThreadPoolExecutor(1 if tpu else min(os.cpu_count() or 1, 8)) as pool:
            yield from pool.map(row, filter(checks.__contains__, titles))
        yield from map(row, filter(races.__contains__, titles))

    print(isolated(machine), end="\n\n")
    wanted = list(filter(sweeps.__contains__, titles))
    if wanted != titles:
        print_table(HEADER, rows())
        print()
    if wanted:
        print_table(filling.HEADER, map(row, wanted))
        print()
    print(f"{verdicts.count('ok')} of {len(verdicts)} tests are ok.")
    return int(set(verdicts) != {"ok"})


if __name__ == "__main__":
    sys.exit(main())
