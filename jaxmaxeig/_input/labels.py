"""Alignment by label, for pandas and xarray input. Neither library is imported for it."""

import re
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .dimensions import Dimensions, by_name, is_data_array
from .matching import NUMBER, Index, normal, order_of


class Labels(NamedTuple):
    """What the input says of its axes."""

    states: Index | None = None
    dimensions: Dimensions = Dimensions()


UNLABELLED = Labels()
TOTAL = re.compile("(grand|sub|row|col|column)?_?(total.*|sums?)|all|overall|margins?")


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
    *rows, own = axes_of(x)[-axes:]
    array = np.asarray(x)
    if rows:
        _check_table(x, rows[0], own, name)
        order, own = order_of(own, rows[0], f"the columns of {name}", "its rows")
        array = array[..., order]
    order, states = order_of(own, states, name, "the states")
    return (array[..., order, :] if rows else array)[..., order], Labels(states, dimensions)


def _check_table(x: Any, rows: Index | None, columns: Index | None, name: str) -> None:
    """Refuse what a file has made of its separator, its first numbers or its totals."""
    if not rows or columns is None:
        return
    if len(columns) < min(len(rows), 2):
        raise ValueError(
            f"{name} has {len(rows)} rows but {len(columns)} columns. If it comes from a file, "
            "give its separator, as in read_csv(file, sep=';') or sep='\\t'"
        )
    corners = () if is_data_array(x) else (axis.name for axis in x.axes)
    for corner in corners:
        if isinstance(corner, str) and all(
            NUMBER.fullmatch(str(k).strip()) for k in (corner, *rows)
        ):
            raise ValueError(
                f"the labels of {name}, such as {corner!r} and {rows[0]!r}, look like its first "
                "row and column of numbers. Read a file with none by read_csv(file, header=None)"
            )
    last = rows[-1], columns[-1]
    if len(rows) > 2 and (
        all(TOTAL.fullmatch(str(k)) for k in normal(last)) or _ends_in_sums(x, last)
    ):
        raise ValueError(
            f"the last row and column of {name}, {last[0]!r} and {last[1]!r}, look like totals. "
            "Drop them or, if they are a state, pass a NumPy array"
        )


def _ends_in_sums(x: Any, last: Index) -> bool:
    array = np.asarray(x)
    if array.dtype.kind not in "iuf" or min(array.shape[-2:]) < 4 or not isinstance(last[0], str):
        return False
    sides = ((a[..., -1], a[..., :-1].sum(-1)) for a in (array, array.mT))
    return all((abs(given - sums) < 1e-3 * sums).all() for given, sums in sides)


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


def axes_of(x: Any) -> list[Index | None]:
    def labels(index: Any) -> Index | None:
        if type(index).__name__ == "RangeIndex" and index.name is None:
            span = range(index.start, index.stop, index.step)
            return span if span == range(len(index)) else tuple(span)
        return None if index is None else tuple(index)

    return list(map(labels, map(x.indexes.get, x.dims) if is_data_array(x) else x.axes))
