"""xarray's dimensions, by name: which hold the states, and how batches line up."""

import itertools
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

from .._core.status import ConventionWarning, warn
from .matching import Index, common_start, normal, order_of, stems

# Names that go together, for the rows and the columns, in the order of the alphabet.
PAIRS = re.compile(
    "i j|m n|x y|in out|dst src|from to|col(umn)?s? rows?|source target|destination origin"
)
# Names that are given to the axes of a batch.
BATCHES = re.compile(
    "t|(batch|member|sample|draw|chain|run|rep|replicate|trial|scenario|model|case|param"
    "|time|year|month|week|day|date|site|setting|country|species)s?"
)


class Dimensions(NamedTuple):
    """The names of a matrix's rows and columns, and the name and labels of each batch axis."""

    states: tuple[Hashable, ...] = ()
    batch: tuple[tuple[Hashable, Index | None], ...] = ()


def is_data_array(x: Any) -> bool:
    # A frame answers for its columns' names too, so ask its type.
    return hasattr(type(x), "dims")


def by_name(
    x: Any, name: str, axes: int, known: Dimensions, states: Index | None
) -> tuple[Any, Dimensions]:
    """x with its one or two `axes` of states last, and its batch laid out as the `known` one."""
    if x.ndim < axes or all(re.fullmatch(r"dim_\d+", str(dim)) for dim in x.dims):
        return x, known
    last = _rows_and_columns(x, name, known) if axes == 2 else (_axis_of_states(x, known, states),)
    own = {dim: _labels(x, dim) for dim in x.dims if dim not in last}
    shared = {dim: labels for dim, labels in known.batch if dim not in last}
    batch = {dim: labels for dim, labels in own.items() if dim not in shared} | shared
    for dim in own.keys() & shared.keys():
        order, batch[dim] = order_of(own[dim], shared[dim], f"{dim!r} in {name}", "the matrix")
        x = x.isel({dim: order})
    if own:
        x = x.expand_dims([dim for dim in batch if dim not in own]).transpose(*batch, *last)
    else:
        x = x.transpose(*last)
    return x, Dimensions(known.states or (last if axes == 2 else ()), tuple(batch.items()))


def check_alike(first: Dimensions, second: Dimensions, what: str) -> None:
    """For two matrices that can no longer be rearranged."""
    crossed = first.states and first.states == second.states[::-1]
    batches = zip(first.batch[::-1], second.batch[::-1], strict=False)
    if crossed or any(a != c or (b and d and tuple(b) != tuple(d)) for (a, b), (c, d) in batches):
        names = [(*dict(x.batch), *x.states) for x in (first, second)]
        raise ValueError(
            f"the dimensions of {what}, {names[0]} and {names[1]}, differ in their order or their "
            "labels; align and transpose them first"
        )


def _labels(x: Any, dim: Hashable) -> Index | None:
    return tuple(x.indexes[dim]) if dim in x.indexes else None


def _are_the_same(own: Index | None, other: Index | None) -> bool:
    """In any order, and whatever they all begin or end with."""
    return bool(own and other and set(normal(stems(own))) == set(normal(stems(other))))


def _rows_and_columns(x: Any, name: str, known: Dimensions) -> tuple[Hashable, ...]:
    if known.states and set(known.states) <= set(x.dims):
        return known.states
    if x.ndim == 2:
        return x.dims

    def evidence(pair: tuple[Hashable, ...]) -> tuple[bool, ...]:
        """From the strongest kind to the weakest."""
        rows, columns = (_labels(x, dim) for dim in pair)
        first, second = (set(re.findall("[a-z]+", str(dim).lower())) for dim in pair)
        return (
            x.sizes[pair[0]] == x.sizes[pair[1]],
            _are_the_same(rows, columns),
            bool(PAIRS.fullmatch(" ".join(sorted(first ^ second)))),
            bool(first & second),
            not any(map(BATCHES.fullmatch, first | second)),
            common_start([str(dim) for dim in pair]) > 3,
            rows is None and columns is None,
        )

    *_, second, best = sorted(itertools.combinations(x.dims, 2), key=evidence)
    if evidence(second) == evidence(best) and x.sizes[best[0]] == x.sizes[best[1]] > 1:
        warn(
            f"the states of {name} could lie along {second} or {best}, and are read along "
            f"{best}. To be sure, give its rows and columns the same labels",
            ConventionWarning,
        )
    return best


def _axis_of_states(x: Any, known: Dimensions, states: Index | None) -> Hashable:
    def evidence(dim: Hashable) -> tuple[bool, ...]:
        labels = _labels(x, dim)
        return (
            dim in known.states,
            dim not in dict(known.batch),
            _are_the_same(labels, states),
        )

    return x.dims[0] if x.ndim == 1 else max(reversed(x.dims), key=evidence)
