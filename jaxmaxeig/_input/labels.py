"""Alignment by label, for pandas and xarray input. Neither library is imported for it."""

import sys
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

# The states' names. A `range` is pandas' default index, which may mean no more than position.
Labels = Sequence[Hashable] | None


def aligned(x: Any, name: str, axes: int, states: Labels = None) -> tuple[Any, Labels]:
    """x with its last one or two `axes` in the order of the `states`, and their labels.

    If those have none yet, they get the labels of x's rows. Anything unlabelled comes back as is.
    """
    if isinstance(x, list | tuple) and _holds_labels(x):
        members = []
        for k, member in enumerate(x):
            member, states = aligned(member, f"member {k} of {name}", axes, states)
            members.append(member)
        return members, states
    if not isinstance(x, _labelled_types()) or np.ndim(x) == 0:
        return x, states
    *rows, own = _axes_of(x)[-axes:]
    array = np.asarray(x)
    if rows:
        order, own = order_of(own, rows[0], f"the columns of {name}", "its rows")
        array = array[..., order]
    order, states = order_of(own, states, name, "the states")
    return (array[..., order, :] if rows else array)[..., order], states


def _labelled_types() -> Any:
    names = ("pandas", "DataFrame"), ("pandas", "Series"), ("xarray", "DataArray")
    return tuple(kind for at, name in names if (kind := getattr(sys.modules.get(at), name, None)))


def _holds_labels(members: Sequence[Any]) -> bool:
    kinds, labelled = set(map(type, members)), _labelled_types()
    if any(issubclass(kind, labelled) for kind in kinds):
        return True
    # Of nested lists, only the first is opened, so that a long table of numbers costs little.
    return bool(members) and isinstance(members[0], list | tuple) and _holds_labels(members[0])


def _axes_of(x: Any) -> list[Labels]:
    def labels(index: Any) -> Labels:
        if type(index).__name__ == "RangeIndex" and index.name is None:
            span = range(index.start, index.stop, index.step)
            return span if span == range(len(index)) else tuple(span)
        return None if index is None else tuple(index)

    # A frame answers for its columns' names too, so ask its type.
    indexes = map(x.indexes.get, x.dims) if hasattr(type(x), "dims") else x.axes
    return list(map(labels, indexes))


def order_of(own: Labels, wanted: Labels, what: str, other: str) -> tuple[Any, Labels]:
    """The index that takes `own` to the order of `wanted`, and the labels that then hold."""
    if own is None or wanted is None or tuple(own) == tuple(wanted):
        return slice(None), own if wanted is None else wanted
    default = isinstance(own, range) or isinstance(wanted, range)
    # A CSV file's header is read as text, even where its first column is read as numbers.
    spellings = [(own, wanted)] + [(list(map(str, own)), list(map(str, wanted)))] * (not default)
    for given, asked in spellings:
        place = {label: k for k, label in enumerate(given)}
        if len(place) == len(given) == len(asked) and place.keys() == set(asked):
            return np.array([place[label] for label in asked]), wanted
    shared = [(given, asked) for given, asked in spellings if not set(given).isdisjoint(asked)]
    if shared and not default:
        raise ValueError(_mismatch(*shared[0], what, other))
    # A table read without an index column has its labels only in the header.
    return slice(None), own if tuple(wanted) == tuple(range(len(own))) else wanted


def _mismatch(own: Sequence[Hashable], wanted: Sequence[Hashable], what: str, other: str) -> str:
    ours, theirs = Counter(own), Counter(wanted)
    strays = {
        f"only in {what}": [x for x in ours if x not in theirs],
        f"only in {other}": [x for x in theirs if x not in ours],
        "repeated": [x for x, count in (ours | theirs).items() if count > 1],
    }
    found = (
        f"{where}: {', '.join(map(repr, labels[:8]))}{', ...' * (len(labels) > 8)}"
        for where, labels in strays.items()
        if labels
    )
    return (
        f"the labels of {what} do not match those of {other} ({'; '.join(found)}). "
        "Reindex them, or pass a NumPy array to go by position"
    )
