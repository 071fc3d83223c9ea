"""What depends on a sparse pattern alone, and is found once: its layout, classes and plan."""

import functools
from typing import Any

import numpy as np

from ..._jax import is_concrete
from ..._jax.devices import on_cpu
from ..._jax.tree import Indices
from .layout import Layout, PatternClasses
from .plan import Plan, plan


class Pattern(Indices):
    """The rows, the columns, and the number of states."""

    @classmethod
    def of(cls, rows: Any, columns: Any, n: int) -> "Pattern":
        pattern = cls(rows, columns, np.array([n]))
        return _remembered(pattern) if is_concrete(pattern.arrays) else pattern

    @property
    def rows(self) -> Any:
        return self.arrays[0]

    @property
    def columns(self) -> Any:
        return self.arrays[1]

    @property
    def n(self) -> int:
        return int(self.arrays[2][0])

    @property
    def places(self) -> Any:
        """Those of the entries in the flattened array."""
        return self.rows.astype(int) * self.n + self.columns.astype(int)

    @functools.cached_property
    def repeats(self) -> bool:
        """Whether two values may share an entry."""
        return not is_concrete(self.arrays) or bool((np.bincount(self.layout.slots) > 1).any())

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout.of(self.rows, self.columns, self.n)

    @functools.cached_property
    def mirror(self) -> Layout:
        """The layout of the transpose."""
        return Layout.of(self.columns, self.rows, self.n)

    @functools.cached_property
    def classes(self) -> PatternClasses | None:
        """None if all states reach each other."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        graph = csr_array((np.ones(len(self.rows)), (self.rows, self.columns)), (self.n, self.n))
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
        labels = self.classes.labels
        source, target = labels[self.rows], labels[self.columns]
        closed = ~np.isin(labels, source[source != target])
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
        key = recurrent, on_cpu()
        if key not in self._plans:
            states = self.recurrent if recurrent else np.ones(self.n, bool)
            self._plans[key] = self._planned(states)
        return self._plans[key]

    def _planned(self, closed: Any) -> Plan | None:
        """For these states, which no entry leaves."""
        off_diagonal = self.layout.columns.size
        entry = np.full(off_diagonal + self.n, -1)
        entry[self.layout.slots] = np.where(closed[self.rows], np.arange(len(self.rows)), -1)
        used = np.flatnonzero(entry[:off_diagonal] >= 0)
        number = np.cumsum(closed, dtype=np.int32) - 1
        rows, columns = (number[ends[entry[used]]] for ends in (self.rows, self.columns))
        return plan(rows, columns, used, np.flatnonzero(closed))


# A loop over SciPy matrices brings the same pattern again and again.
@functools.lru_cache(maxsize=1)
def _remembered(pattern: Pattern) -> Pattern:
    return pattern
