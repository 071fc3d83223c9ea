"""Alignment by label, for pandas and xarray input. Neither library is imported for it."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .dimensions import Dimensions, by_name, is_data_array
from .matching import Index, order_of


class Labels(NamedTuple):
    """What the input says of its axes."""

    states: Index | None = None
    dimensions: Dimensions = Dimensions()


UNLABELLED = Labels()


def aligned(x: Any, name: str, axes: int, known: Labels = UNLABELLED) -> tuple[Any, Labels]:
    """x with its one or two `axes` of states last and in the `known` order, and the labels then.

    If the states have none yet, they get those of x's rows. Anything unlabelled comes back as is.
    """
    if isinstance(x, list | tuple) and _holds_labels(x):
        members = []
        for k, member in enumerate(x):
            member, known = aligned(member, f"member {k} of {name}", axes, known)
            members.append(member)
        return members, known
    if not is_labelled(x) or np.ndim(x) == 0:
        return x, known
    states, dimensions = known
    if is_data_array(x):
        x, dimensions = by_name(x, name, axes, dimensions, states)
    *rows, own = _axes_of(x)[-axes:]
    array = np.asarray(x)
    if rows:
        order, own = order_of(own, rows[0], f"the columns of {name}", "its rows")
        array = array[..., order]
    order, states = order_of(own, states, name, "the states")
    return (array[..., order, :] if rows else array)[..., order], Labels(states, dimensions)


def is_labelled(x: Any) -> bool:
    return isinstance(x, _labelled_types())


def _labelled_types() -> Any:
    names = ("pandas", "DataFrame"), ("pandas", "Series"), ("xarray", "DataArray")
    return tuple(kind for at, name in names if (kind := getattr(sys.modules.get(at), name, None)))


def _holds_labels(members: Sequence[Any]) -> bool:
    kinds = set(map(type, members))
    labelled = _labelled_types()
    if any(issubclass(kind, labelled) for kind in kinds):
        return True
    # Of nested lists, only the first is opened, so that a long table of numbers costs little.
    return bool(members) and isinstance(members[0], list | tuple) and _holds_labels(members[0])


def _axes_of(x: Any) -> list[Index | None]:
    def labels(index: Any) -> Index | None:
        if type(index).__name__ == "RangeIndex" and index.name is None:
            span = range(index.start, index.stop, index.step)
            return span if span == range(len(index)) else tuple(span)
        return None if index is None else tuple(index)

    return list(map(labels, map(x.indexes.get, x.dims) if is_data_array(x) else x.axes))
