"""Compute the two sweeps of Chen's "Global algorithms for maximal eigenpair", or all its tables."""

import argparse
import itertools
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

from . import Eigenpair, Status, _tables
from ._core.display import bracket_text
from ._jax.progress import PATIENCE, compiling, progress_bar


def _sweep(
    title: str, name: str, values: Sequence[float], solve: Callable[[jax.Array], Eigenpair]
) -> None:
    parameters = jnp.array(values)
    started = time.perf_counter()
    bar = progress_bar(1, None, delay=PATIENCE, leave=False, bar_format="{desc} {elapsed}")
    with bar, compiling(bar):
        compiled = jax.jit(jax.vmap(solve)).lower(parameters).compile()
    ready = time.perf_counter()
    result = jax.device_get(compiled(parameters)).check()
    seconds = time.perf_counter() - ready
    print(f"\n{title}\n{name:>8}  {'decay rate':<20}steps  bracket")
    for k, value in enumerate(values):
        bracket = bracket_text(float(result.lower[k]), float(result.upper[k]), 15)
        print(f"{value:>8g}  {result.value[k]:<20.12g}{result.steps[k]:>5}  {bracket}")
    print(f"time: {seconds:.4f} s to solve, after {ready - started:.1f} s to compile")


def _table(number: int) -> str:
    title, compute = _tables.TABLES[number]
    rows = compute()
    lines = [f"\nTable {number}: {title}; the iterates from step 1, until six digits stand"]
    for label, result in rows.items():
        assert result.history is not None
        iterates = np.asarray(result.history.estimate)[1 : int(result.steps) + 1]
        digits = [text for text, _ in itertools.groupby(f"{z:#.6g}" for z in iterates.tolist())]
        failure = "" if result.ok else f"  ({Status(int(result.status)).name})"
        lines.append(f"  {label:<{max(map(len, rows))}}  {'  '.join(digits)}{failure}")
    return "\n".join(lines)


def _tables_with_a_bar(numbers: Sequence[int]) -> None:
    bar = progress_bar(len(numbers), None, delay=0, unit="table", leave=False)
    # One table is traced while another compiles.
    with bar, ThreadPoolExecutor(2) as threads:
        for text in threads.map(_table, numbers):
            bar.write(text)
            sys.stdout.flush()
            bar.update()


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m jaxmaxeig", description=__doc__)
    parser.add_argument(
        "--tables",
        nargs="*",
        type=int,
        choices=list(_tables.TABLES),
        metavar="N",
        help="print the paper's tables: those numbered, or all ten",
    )
    tables = parser.parse_args(arguments).tables
    device = jax.devices()[0]
    print(f"device: {device.platform} ({device.device_kind}), {jnp.zeros(()).dtype}")
    if tables is not None:
        _tables_with_a_bar(tables or list(_tables.TABLES))
        return
    _sweep("Five states (Example 6)", "b4", _tables.B4, _tables.five_state)
    _sweep("Single birth (Example 7)", "N", _tables.SIZES, _tables.single_birth)


if __name__ == "__main__":
    main()
