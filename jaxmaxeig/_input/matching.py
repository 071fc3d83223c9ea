"""Which label is which. Labels that are equal in one normal form go by label, and others by
position. Where those show signs of another order, an error names them: none is moved on a guess."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

# The labels along one axis. A `range` is pandas' default, which may mean no more than position.
Index = Sequence[Hashable]

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,4})?")
WORD = re.compile(r"\d+|[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![a-z])")


def order_of(own: Index | None, wanted: Index | None, what: str, other: str) -> tuple[Any, Any]:
    """The index that takes `own` to the order of `wanted`, and the labels that then hold."""
    if own is None or wanted is None or tuple(own) == tuple(wanted):
        return slice(None), own if wanted is None else wanted
    for ours, theirs in (own, wanted), (normal(own), normal(wanted)):
        place = {label: k for k, label in enumerate(ours)}
        if len(place) == len(ours) == len(theirs) and place.keys() == set(theirs):
            return np.array([place[label] for label in theirs]), wanted
    if (
        ours != theirs
        and not isinstance(own, range)
        and (signs := _signs(own, wanted, what, other))
    ):
        raise ValueError(
            f"the labels of {what} do not match those of {other} ({signs}). Give both the same "
            "labels, or pass a NumPy array to go by position"
        )
    # A table read without an index column has its labels only in the header.
    return slice(None), own if tuple(wanted) == tuple(range(len(own))) else wanted


def normal(labels: Index) -> list[Hashable]:
    """Without spaces and quotes, with numbers as such, and in any case unless that tells two apart.

    A CSV file's header is read as text, even where its first column is read as numbers.
    """
    texts = [re.sub(r"[\s\u200b\ufeff]", "", _text(x)).strip("\"'") for x in labels]
    folded = [text.casefold() for text in texts]
    texts = folded if len(set(folded)) == len(set(texts)) else texts
    return [Decimal(x.replace(",", ".")) if NUMBER.fullmatch(x) else x for x in texts]


def stems(labels: Index) -> list[str]:
    """Without the start and the end that all the labels have, such as "from" or "X"."""
    texts = list(map(_text, labels))
    for _ in "start", "end":
        common = common_start(texts)
        texts = [text[common:][::-1] for text in texts]
    return texts


def common_start(texts: Sequence[str]) -> int:
    """How many characters they all begin with."""
    first, last = min(texts), max(texts)
    return next((k for k, letter in enumerate(first) if letter != last[k]), len(first))


def _text(label: Hashable) -> str:
    return unicodedata.normalize("NFKC", str(label))


def _signs(own: Index, wanted: Index, what: str, other: str) -> str | None:
    """What speaks against going by position."""
    ours, theirs = normal(own), normal(wanted)
    shared = set() if isinstance(wanted, range) else set(ours) & set(theirs)
    if len(own) != len(wanted):
        return _strays(own, wanted, what, other) if shared else None
    pairs = _alike(own, wanted)
    settled = {i for i, j, _ in pairs if i == j}
    settled |= {k for k, label in enumerate(ours) if label == theirs[k]}
    if shared and any(
        k not in settled or (x in shared) != (x == theirs[k]) for k, x in enumerate(ours)
    ):
        return _strays(own, wanted, what, other)

    first, second = _numbers(own), _numbers(wanted)
    counted = _counts(first) or _counts(second)
    numbered = all(first) and all(second)
    if numbered and (not counted or (_counts(sorted(first)) and _counts(sorted(second)))):
        for k, ranks in enumerate(zip(_ranks(first), _ranks(second), strict=True)):
            if ranks[0] != ranks[1]:
                return f"their numbers run in another order, with {own[k]!r} for {wanted[k]!r}"
    # One program counts from 0 and another from 1, so a number alone may show nothing.
    pairs = [pair for pair in pairs if not ((numbered or counted) and pair[2].isdecimal())]
    settled = {i for i, j, _ in pairs if i == j}
    for i, j, _ in pairs:
        if i not in settled:
            return f"they seem to be in another order, as {own[i]!r} is like {wanted[j]!r}"
    return None


def _alike(own: Index, wanted: Index) -> list[tuple[int, int, str]]:
    """The places of two labels, and a mark that on each side only they have."""
    ours, theirs = _marks(own), _marks(wanted)
    pairs = [(i, theirs[mark], mark) for mark, i in ours.items() if mark in theirs]
    # As S, I and R stand for susceptible, infected and recovered.
    first, second = ([_text(x).strip()[:1].casefold() for x in side] for side in (own, wanted))
    if len(set(first)) == len(first) and set(first) == set(second):
        pairs += [(i, second.index(letter), letter) for i, letter in enumerate(first)]
    return sorted(pairs)


def _marks(labels: Index) -> dict[str, int]:
    """The words, abbreviations and stems that only one label has, with its place."""
    found = []
    for label, stem in zip(labels, stems(labels), strict=True):
        words, own = _words(_text(label)), _words(stem)
        short = (word[:3] for word in words if word.isalpha())
        # R writes a dot for any sign.
        spelled = stem.casefold(), re.sub(r"\W", ".", stem), "".join(sorted(own))
        found.append({*words, *short, *spelled} - {""})
    counts = Counter(mark for marks in found for mark in marks)
    return {mark: k for k, marks in enumerate(found) for mark in marks if counts[mark] == 1}


def _words(text: str) -> list[str]:
    """Without accents or punctuation."""
    letters = (x for x in unicodedata.normalize("NFKD", text) if not unicodedata.combining(x))
    return [word.casefold().lstrip("0") or "0" for word in WORD.findall("".join(letters))]


def _numbers(labels: Index) -> list[tuple[int, ...]]:
    return [tuple(map(int, re.findall(r"\d+", _text(label)))) for label in labels]


def _counts(numbers: list[tuple[int, ...]]) -> bool:
    """Whether they only count the states, as V1, V2 and V3 do."""
    columns = zip(*numbers, strict=False)
    return any(column == tuple(range(column[0], column[0] + len(column))) for column in columns)


def _ranks(numbers: list[tuple[int, ...]]) -> list[int]:
    rank = {x: k for k, x in enumerate(sorted(set(numbers)))}
    return [rank[x] for x in numbers]


def _strays(own: Index, wanted: Index, what: str, other: str) -> str:
    ours, theirs = (dict(zip(normal(x), x, strict=True)) for x in (own, wanted))
    strays = {
        f"only in {what}": [x for key, x in ours.items() if key not in theirs],
        f"only in {other}": [x for key, x in theirs.items() if key not in ours],
        "repeated": [x for x, count in (Counter(own) | Counter(wanted)).items() if count > 1],
    }
    found = (
        f"{where}: {', '.join(map(repr, labels[:8]))}{', ...' * (len(labels) > 8)}"
        for where, labels in strays.items()
        if labels
    )
    return "; ".join(found) or "some differ in spelling alone"
