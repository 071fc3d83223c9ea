"""Work on every core. XLA runs a loop over small matrices on one, but calls from several threads
run side by side."""

import collections
import contextlib
import os
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from jax.sharding import get_abstract_mesh

# The calls that run at once have at most so many entries in their largest arrays, together.
ENTRIES = 2**26
# What a caller may have set for its own thread alone.
SETTINGS = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "numpy_rank_promotion",
    "numpy_dtype_promotion",
    "debug_nans",
    "debug_infs",
    "disable_jit",
)


def threads_for(entries: int, cores: int | None = None) -> int:
    """How many calls to run at once on a CPU, if the largest array of each has so many entries."""
    if not get_abstract_mesh().empty:
        return 1
    return max(min(cores or _allowed(), ENTRIES // entries), 1)


def _allowed() -> int:
    if limit := os.environ.get("JAXMAXEIG_CORES"):
        if not limit.isdecimal() or int(limit) == 0:
            raise ValueError(f"JAXMAXEIG_CORES must be a positive integer, got {limit!r}")
        return int(limit)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    f: Callable[[Any], Any], items: Iterable[Any], threads: int
) -> Generator[Any, None, None]:
    """f of each item, in order, with the next ones under way. Closing it drops those that wait."""
    if threads == 1:
        yield from _ahead(map(f, items), 1)
        return
    settings = {name: getattr(jax.config, f"jax_{name}") for name in SETTINGS}

    def task(item: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                stack.enter_context(getattr(jax, name)(value))
            return jax.block_until_ready(f(item))

    pool = ThreadPoolExecutor(threads, "jaxmaxeig")
    try:
        for future in _ahead((pool.submit(task, item) for item in items), 2 * threads):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _ahead(items: Iterable[Any], count: int) -> Iterator[Any]:
    started: collections.deque[Any] = collections.deque()
    for item in items:
        started.append(item)
        if len(started) > count:
            yield started.popleft()
    yield from started
