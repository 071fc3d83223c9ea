"""Entries below zero, as a solve or a matrix exponential leaves them where 0 belongs."""

import jax.numpy as jnp
from jax import Array


def may_be_round_off(negative: Array, size: Array) -> Array:
    """Given the size of a row's negative entries, and that of the largest row."""
    return negative <= float(jnp.finfo(size.dtype).eps) ** 0.6 * size


def mended(entry: Array, flip: Array | bool) -> Array:
    """A negative entry becomes 0 or, with `flip`, its opposite."""
    return jnp.where(entry < 0, jnp.where(flip, -entry, 0), entry)
