"""A progress bar for those who are watching."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import jax

# A compilation shows once it has taken so many seconds.
PATIENCE = 2


def progress_bar(total: int, wanted: bool | None, **style: Any) -> Any:
    """By default it shows in a terminal or a notebook, after a second."""
    with warnings.catch_warnings():
        # A notebook without ipywidgets gets a text bar, which needs no warning.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = (watched if wanted is None else wanted) and jax.process_index() == 0
    return tqdm(total=total, disable=not shown, **{"delay": 0 if wanted else 1} | style)


@contextlib.contextmanager
def compiling(bar: Any) -> Iterator[None]:
    """If this takes long, the bar says why, and its clock goes on."""
    ended = threading.Event()

    def show() -> None:
        if ended.wait(PATIENCE):
            return
        bar.set_description_str("compiling", refresh=False)
        bar.refresh()
        while not ended.wait(1):
            bar.refresh()
        bar.set_description_str("")

    clock = threading.Thread(target=show, daemon=True)
    clock.start()
    try:
        yield
    finally:
        ended.set()
        clock.join()
