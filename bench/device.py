"""Check the answers and time the benchmarks on this machine's GPU, and print a table to send us.

Every row runs in a process of its own, so one that fails does not stop the others. The exit
status is 1 if any did.
"""

import argparse
import functools
import platform
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy
from checks import CHECKS, Check
from common import contest, hardware, isolated, print_table
from workloads import WORKLOADS

import jaxmaxeig as jme

HEADER = ["test", "verdict", "error", "fastest peer", "peer", "ours", "ratio", "compile"]


class Outcome(NamedTuple):
    verdict: str
    cells: tuple[str, ...] = ()


def judged(error: float, tolerance: float, *cells: str) -> Outcome:
    return Outcome("ok" if error <= tolerance else "**WRONG**", (f"{error:.0e}", *cells))


def checked(check: Check) -> Outcome:
    return judged(check.error(), check.tolerance)


def timed(name: str) -> Outcome:
    workload = WORKLOADS[name][1]()
    seconds, ours = workload.ready()
    result = contest(ours, workload.peers())
    return judged(result.difference, workload.agreement, *result.cells(), f"{seconds:.1f} s")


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
    given = parser.parse_args(arguments)

    tests = {check.title: functools.partial(checked, check) for check in CHECKS}
    if not given.checks:
        tests |= {f"{x[0]} (timed)": functools.partial(timed, k) for k, x in WORKLOADS.items()}
    titles = [title for title in tests if any(word in title for word in given.words or [""])]
    if not titles:
        parser.error(f"no test has that in its name; they are: {'; '.join(tests)}")
    verdicts = []

    def row(title: str) -> list[str]:
        verdict, cells = attempt(tests[title])
        verdicts.append(verdict)
        return [title, verdict, *cells]

    # This process leaves the device to the others.
    print(isolated(machine), end="\n\n")
    print_table(HEADER, map(row, titles))
    print(f"\n{verdicts.count('ok')} of {len(verdicts)} tests are ok.")
    return int(set(verdicts) != {"ok"})


if __name__ == "__main__":
    sys.exit(main())
