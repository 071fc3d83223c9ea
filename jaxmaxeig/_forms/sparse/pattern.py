"""What depends on a sparse pattern alone, and is found once: its layout, classes and plan."""

import functools
from typing import Any

import numpy as np

from ..._plumbing import is_concrete
from ..._plumbing.platform import on_cpu
from ..._plumbing.tree import Indices
from .layout import Layout, PatternClasses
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
    def classes(self) -> PatternClasses | None:
        """None if all states reach each other."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        rows, columns, (n,) = self.arrays
        graph = csr_array((np.ones(len(rows)), (rows, columns)), (n, n))
        count, number = connected_components(graph, connection="strong")
        labels = np.unique(number, return_index=True)[1].astype(np.int32)[number]
        i, j = graph.tocoo().coords
        links = np.count_nonzero((i != j) & (labels[i] == labels[j]))
        return PatternClasses(labels, np.int32(links)) if count > 1 else None

    @functools.cached_property
    def recurrent(self) -> np.ndarray | None:
        """The states of its closed class, if there is just one, and that is not everything."""
        if self.classes is None:
            return None
        labels, (rows, columns, _) = self.classes.labels, self.arrays
        closed = ~np.isin(labels, labels[rows][labels[rows] != labels[columns]])
        return None if np.ptp(labels[closed]) else closed

    @property
    def plan(self) -> Plan | None:
        return self._plan(False) if is_concrete(self.arrays) else None

    @property
    def recurrent_plan(self) -> Plan | None:
        return self._plan(True)

    @functools.cached_property
    def _plans(self) -> dict[tuple[bool, bool], Plan | None]:
        return {}

    def _plan(self, recurrent: bool) -> Plan | None:
        """An accelerator has a plan of its own."""
        if (key := (recurrent, on_cpu())) not in self._plans:
            states = self.recurrent if recurrent else np.ones(self.arrays[2][0], bool)
            self._plans[key] = self._planned(states)
        return self._plans[key]

    def _planned(self, closed: Any) -> Plan | None:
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
