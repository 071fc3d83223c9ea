"""A progress bar for those who are watching."""

import sys
import warnings
from typing import Any

import jax


def progress_bar(total: int, wanted: bool | None, **style: Any) -> Any:
    """By default it shows in a terminal or a notebook, after a second."""
    with warnings.catch_warnings():
        # A notebook without ipywidgets gets a text bar, which needs no warning.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = (watched if wanted is None else wanted) and jax.process_index() == 0
    return tqdm(total=total, disable=not shown, **{"delay": 0 if wanted else 1} | style)
