"""JAX's strict and debugging modes are for the caller's code, and ours sets them aside."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def broadcasting() -> Iterator[None]:
    """With the batch last, a scalar for each member meets a vector for each by rank promotion.

    JAX calls a derivative's rule later and elsewhere, so each rule needs this for itself.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def with_placeholders() -> Iterator[None]:
    """Between stages, NaN and infinity stand for what is not known yet."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield
