"""Frozen dataclasses that JAX can see into."""

import dataclasses
import functools
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """A field that is part of the structure, so that a new value compiles anew."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def is_concrete(tree: Any) -> bool:
    """Whether every leaf has a value that this process can read."""
    return all(
        not isinstance(x, jax.core.Tracer) and getattr(x, "is_fully_addressable", True)
        for x in jax.tree.leaves(tree)
    )


class Indices:
    """Index arrays that are part of a pytree's structure, so that only values are leaves."""

    def __init__(self, *arrays: Any) -> None:
        self.arrays = arrays

    @functools.cached_property
    def _key(self) -> Any:
        return tuple(x.tobytes() for x in self.arrays) if is_concrete(self.arrays) else id(self)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Indices) and self._key == other._key

    def __repr__(self) -> str:
        return f"<{len(self.arrays[0])} indices>"
