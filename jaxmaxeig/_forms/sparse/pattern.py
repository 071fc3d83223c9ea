"""What depends on a sparse pattern alone, and is found once: its layout, classes and plan."""

import functools
from typing import Any

import numpy as np

from ..._input.entries import closed_classes
from ..._plumbing import is_concrete
from ..._plumbing.tree import Indices
from .layout import Layout
from .plan import Plan, plan


class Pattern(Indices):
    """The rows, the columns, and the number of states."""

    @classmethod
    def of(cls, rows: Any, columns: Any, n: int) -> "Pattern":
        pattern = cls(rows, columns, np.array([n]))
        return _remembered(pattern) if is_concrete(pattern.arrays) else pattern

    @functools.cached_property
    def layout(self) -> Layout:
        rows, columns, (n,) = self.arrays
        return Layout.of(rows, columns, int(n))

    @functools.cached_property
    def mirror(self) -> Layout:
        """The layout of the transpose."""
        rows, columns, (n,) = self.arrays
        return Layout.of(columns, rows, int(n))

    @functools.cached_property
    def recurrent(self) -> np.ndarray | None:
        """The states of its closed class, if there is just one, and that is not everything."""
        rows, columns, (n,) = self.arrays
        edges, states = np.ones((1, len(rows)), bool), np.ones((1, n), bool)
        (classes,) = closed_classes(edges, rows, columns, states)
        closed = classes >= 0
        return None if closed.all() or np.ptp(classes[closed]) else closed

    @functools.cached_property
    def plan(self) -> Plan | None:
        return self._plan(np.ones(self.arrays[2][0], bool)) if is_concrete(self.arrays) else None

    @functools.cached_property
    def recurrent_plan(self) -> Plan | None:
        return self._plan(self.recurrent)

    def _plan(self, closed: Any) -> Plan | None:
        """For these states, which no entry leaves."""
        (rows, columns, (n,)), (slots, lanes, *_) = self.arrays, self.layout
        entry, number = np.full(lanes.size + n, -1), np.cumsum(closed, dtype=np.int32) - 1
        entry[slots] = np.where(closed[rows], np.arange(len(slots)), -1)
        used = np.flatnonzero(entry[: lanes.size] >= 0)
        edges = number[rows[entry[used]]], number[columns[entry[used]]]
        return plan(*edges, used, np.flatnonzero(closed))


# A loop over SciPy matrices brings the same pattern again and again.
@functools.lru_cache(maxsize=1)
def _remembered(pattern: Pattern) -> Pattern:
    return pattern
