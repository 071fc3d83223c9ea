"""The arguments that the public functions share, read and checked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import is_concrete
from .checks import as_numbers, check_unmasked, is_missing
from .labels import Labels, aligned


def as_tolerance(value: Any, name: str) -> Any:
    if value is None:
        return None
    array = as_numbers(value, name)
    if is_concrete(value) and not (np.asarray(value) >= 0).all():
        raise ValueError(f"{name} must not be negative or NaN, got {value}")
    return array


def as_start(v0: Any, n: int, labels: Labels) -> Array | None:
    if v0 is None:
        return None
    return _by_state(as_numbers(aligned(v0, "v0", 1, labels)[0], "v0"), "v0", n)


def as_rewards(reward: Any, n: int, labels: Labels) -> Array:
    """One number stands for all states."""
    reward = as_numbers(aligned(reward, "reward", 1, labels)[0], "reward")
    if reward.dtype.kind == "c":
        raise TypeError(f"reward must be real, got dtype {reward.dtype}")
    return _by_state(reward if reward.ndim else reward.repeat(n), "reward", n)


def as_mask(mask: Any, n: int, labels: Labels, name: str = "mask") -> tuple[Any, Labels]:
    """The mask in the matrix's order, and the labels that either has."""
    if mask is None:
        return None, labels
    mask, labels = aligned(mask, name, 1, labels)
    return _by_state(as_booleans(mask, name), name, n), labels


def as_booleans(mask: Any, name: str) -> Any:
    if not isinstance(mask, jax.Array):
        check_unmasked(mask, name)
        mask = np.asarray(mask) if is_concrete(mask) else jnp.asarray(mask)
    if mask.dtype == object and any(map(is_missing, mask.flat)):
        raise ValueError(f"{name} has missing values; give each state True or False")
    if mask.dtype == object and all(isinstance(x, bool | np.bool_) for x in mask.flat):
        mask = mask.astype(bool)
    if mask.dtype != bool:
        raise TypeError(f"{name} must hold booleans, got dtype {mask.dtype}")
    return mask


def _by_state(x: Array, name: str, n: int) -> Array:
    if x.shape[-1:] != (n,):
        raise ValueError(
            f"{name} must have shape (..., {n}) to match the matrix, got shape {x.shape}"
        )
    return x
