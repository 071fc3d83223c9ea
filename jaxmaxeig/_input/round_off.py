"""Entries below zero, as a solve or a matrix exponential leaves them where 0 belongs."""

from jax import Array

from .._plumbing import xp


def may_be_round_off(negative: Array, size: Array) -> Array:
    """Given the size of a row's negative entries, and that of the largest row."""
    return negative <= float(xp.finfo(size.dtype).eps) ** 0.6 * size


def mended(entry: Array, flip: Array | bool) -> Array:
    """A negative entry becomes 0 or, with `flip`, its opposite."""
    return xp.where(entry < 0, xp.where(flip, -entry, 0), entry)
