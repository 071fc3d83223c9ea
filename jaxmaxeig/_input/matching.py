"""Which label is which, where a file or another program has changed their spelling."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from .._core.status import ConventionWarning
from .._core.warn import warn

# The labels along one axis. A `range` is pandas' default, which may mean no more than position.
Index = Sequence[Hashable]
# Abbreviations are sought by comparing all pairs, among up to so many labels.
FEW = 300

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,4})?")
WORD = re.compile(r"\d+|[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![a-z])")


def order_of(own: Index | None, wanted: Index | None, what: str, other: str) -> tuple[Any, Any]:
    """The index that takes `own` to the order of `wanted`, and the labels that then hold."""
    if own is None or wanted is None or tuple(own) == tuple(wanted):
        return slice(None), own if wanted is None else wanted
    if (order := _paired(own, wanted, SPELLINGS)) is not None:
        return order, wanted
    # A table read without an index column has its labels only in the header.
    by_position = slice(None), own if tuple(wanted) == tuple(range(len(own))) else wanted
    if isinstance(own, range):
        return by_position

    default = isinstance(wanted, range)
    shared = not default and not set(_in_any_case(own)).isdisjoint(_in_any_case(wanted))
    order = _paired(own, wanted, RESPELLINGS if shared else RESPELLINGS + LIKENESSES)
    if order is None and not shared:
        order = _paired(own, wanted, [_counted])
    if order is None and shared:
        raise ValueError(_mismatch(own, wanted, what, other))
    if order is None:
        order = _by_abbreviation(own, wanted)
    if order is None or (order == np.arange(len(order))).all():
        return by_position
    k = int(np.flatnonzero(order != np.arange(len(order)))[0])
    warn(
        f"the labels of {what} differ from those of {other}, but seem to pair up in another order, "
        f"as {own[order[k]]!r} with {wanted[k]!r}. They are read "
        f"{'by position' if default else 'in those pairs'}; give both the same labels to be sure",
        ConventionWarning,
    )
    return by_position if default else (order, wanted)


def are_the_same(own: Index, other: Index) -> bool:
    """Whether they are the same labels, in any order and spelling."""
    return _paired(own, other, SPELLINGS + RESPELLINGS + LIKENESSES) is not None


def common_start(texts: Sequence[str]) -> int:
    """How many characters they all begin with."""
    first, last = min(texts), max(texts)
    differing = (k for k, letter in enumerate(first) if letter != last[k])
    return next(differing, len(first))


def _paired(own: Index, wanted: Index, spellings: Sequence[Callable[[Index], Any]]) -> Any:
    """The order, by the first spelling in which both have the same labels; else None."""
    unchanged = None
    for spelled in spellings:
        given, asked = spelled(own), spelled(wanted)
        if given == asked:
            # Labels that this spelling makes alike may yet be told apart by another.
            unchanged = np.arange(len(given))
        place = {label: k for k, label in enumerate(given)}
        if len(place) == len(given) == len(asked) and place.keys() == set(asked):
            return np.array([place[label] for label in asked])
    return unchanged


def _text(label: Hashable) -> str:
    """Without spaces, quotes, or the mark that starts a file from Windows."""
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    return "".join(unicodedata.normalize("NFKC", text).split()).strip("\ufeff\u200b\"'")


def _as_text(labels: Index) -> list[Hashable]:
    """A CSV file's header is read as text, even where its first column is read as numbers."""
    return list(map(_text, labels))


def _as_numbers(labels: Index) -> list[Hashable]:
    texts = map(_text, labels)
    return [Decimal(x.replace(",", ".")) if NUMBER.fullmatch(x) else x for x in texts]


def _in_any_case(labels: Index) -> list[Hashable]:
    return [x.casefold() if isinstance(x, str) else x for x in _as_numbers(labels)]


SPELLINGS = list, _as_text, _as_numbers, _in_any_case


def _as_names_in_r(labels: Index) -> list[str]:
    """R puts an X before anything but a letter, and a dot for each sign: -1 becomes X.1."""
    texts = (x if x[:1].isalpha() else f"X{x}" for x in map(str, labels))
    return [re.sub(r"\W", ".", text) for text in texts]


def _words(labels: Index) -> list[tuple[str, ...]]:
    """Without accents, punctuation, or the X that R puts before a number."""

    def words(label: Hashable) -> tuple[str, ...]:
        letters = unicodedata.normalize("NFKD", re.sub(r"^\s*X(?=\d)", "", str(label)))
        text = "".join(x for x in letters if not unicodedata.combining(x))
        return tuple(x.casefold().lstrip("0") for x in WORD.findall(text))

    return list(map(words, labels))


def _words_in_any_order(labels: Index) -> list[tuple[str, ...]]:
    return [tuple(sorted(words)) for words in _words(labels)]


def _telling_words(labels: Index) -> list[tuple[str, ...]]:
    """Without the words that all the labels have, such as "from" or "age"."""
    words = _words(labels)
    common = set(words[0]).intersection(*words)
    return [tuple(x for x in label if x not in common) for label in words]


def _stems(labels: Index) -> list[str]:
    """Without the start and the end that all the labels have."""
    texts = [_text(label).casefold() for label in labels]
    for _ in "start", "end":
        common = common_start(texts)
        texts = [text[common:][::-1] for text in texts]
    return texts


def _counted(labels: Index) -> list[Hashable]:
    """Numbers from the least of them, as one program counts from 0 and another from 1."""
    stems = ["".join(words) or "0" for words in _telling_words(labels)]
    if not all(stem.isdecimal() for stem in stems):
        return list(labels)
    least = min(map(int, stems))
    return [int(stem) - least for stem in stems]


# Labels that pair up by these are paired with a warning. The second kind is tried only if no label
# is on both sides.
RESPELLINGS = _as_names_in_r, _words, _words_in_any_order
LIKENESSES = _telling_words, _stems


def _by_abbreviation(own: Index, wanted: Index) -> np.ndarray | None:
    """As S, I and R stand for susceptible, infected and recovered."""
    if len(own) != len(wanted) or len(own) > FEW:
        return None
    given, asked = (["".join(x) for x in _telling_words(labels)] for labels in (own, wanted))

    def abbreviates(short: str, long: str) -> bool:
        return short.isalpha() and long.startswith(short)

    fits = np.array([[abbreviates(x, y) or abbreviates(y, x) for x in given] for y in asked])
    return fits.argmax(1) if (fits.sum(0) == 1).all() and (fits.sum(1) == 1).all() else None


def _mismatch(own: Index, wanted: Index, what: str, other: str) -> str:
    ours, theirs = (dict(zip(_in_any_case(x), x, strict=True)) for x in (own, wanted))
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
    return (
        f"the labels of {what} do not match those of {other} "
        f"({'; '.join(found) or 'they differ in spelling alone, but pair up in several ways'}). "
        "Reindex them, or pass a NumPy array to go by position"
    )
