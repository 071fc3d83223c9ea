"""Outside a trace, nearby sizes and batch lengths are padded to one shape, and share a program."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import is_concrete
from .._jax.batching import batch_shape
from .._jax.cores import in_threads, threads_for
from .._jax.devices import on_cpu
from .._jax.host import grown, linearly
from .question import Inputs, Ranks

# Up to so many numbers, padding to a power of two is not noticed.
SMALL = 2**15
# Up to so many, padding by an eighth is not. A longer batch is solved in blocks of this size.
MEDIUM = 2**18
LENGTHS = 16, 256, 4096


def padded(given: Inputs) -> Inputs:
    """The same problem, with further states that the mask leaves out."""
    given = _strongly_typed(given)
    n, leaves = given.matrix.n, given.leaves
    count = math.prod(batch_shape(leaves, given.ranks))
    entries = sum(x.size for x in leaves if not jnp.issubdtype(x.dtype, jnp.integer))
    power = max(1 << (n - 1).bit_length(), 16)
    step = power if count <= LENGTHS[0] and entries * (power / n) ** 2 <= SMALL else power // 16
    extra = -n % step
    matrix = None if step == 1 or entries > MEDIUM else given.matrix._padded(extra)
    if matrix is None:
        return given
    mask = np.arange(n + extra) < n if given.mask is None else grown(given.mask, extra)
    options = given.options
    options = replace(options, v0=grown(options.v0, extra), u0=grown(options.u0, extra))
    return replace(given, matrix=matrix, mask=mask, options=options)


def _strongly_typed(given: Inputs) -> Inputs:
    """NumPy has no weak types, so a Python float takes the precision of the other arrays now."""
    if not any(getattr(x, "weak_type", False) for x in given.leaves):
        return given
    dtype = given.matrix.dtype

    def narrowed(x: Any) -> Any:
        if not (getattr(x, "weak_type", False) and jnp.issubdtype(x.dtype, jnp.inexact)):
            return x
        wanted = dtype if x.dtype.kind == "c" else jnp.finfo(dtype).dtype
        return x if wanted == x.dtype else x.astype(wanted)

    return replace(given, matrix=jax.tree.map(narrowed, given.matrix))


def trimmed(result: Any, n: int) -> Any:
    """The result for the first n states."""
    axis = result.status.ndim
    first = (slice(None),) * axis + (slice(n),)
    vectors = ((name, v) for name in result._by_state if (v := getattr(result, name)) is not None)
    longer = ((name, v) for name, v in vectors if v.shape[axis] > n)
    return replace(result, **{name: linearly(lambda x: x[first], v) for name, v in longer})


def is_numeric(given: Inputs) -> bool:
    """Random keys, which an `Operator` may hold, cannot pass through NumPy."""
    return all(isinstance(x.dtype, np.dtype) for x in given.leaves)


def in_blocks(solve: Callable[[Ranks, Inputs], Any], given: Inputs, ranks: Ranks) -> Any:
    """solve(ranks, given), in blocks of one of a few lengths. The last repeats its last member."""
    leaves = given.leaves
    batch = batch_shape(leaves, ranks)
    count = math.prod(batch)
    if not (batch and count and is_numeric(given)):
        return solve(ranks, given)
    shapes = [x.shape[x.ndim - rank :] for x, rank in zip(leaves, ranks, strict=True)]
    entries = max(sum(map(math.prod, shapes)), given.matrix._work)
    longest = 1 << (MEDIUM // entries or 1).bit_length() - 1
    # A gradient would be added up over the blocks, and an accelerator's data would leave it.
    blocks = 4 if is_concrete(leaves) and on_cpu() else 1
    length = min(next((k for k in LENGTHS if count <= blocks * k), LENGTHS[-1]), longest)
    if blocks == 1 and count > length:
        return solve(ranks, given)

    def flat(x: Any, shape: tuple[int, ...]) -> Any:
        xp = np if isinstance(x, np.ndarray) else jnp
        return xp.broadcast_to(x, batch + shape).reshape(count, *shape)

    def block(first: int) -> Any:
        members: Any = slice(first, first + length)
        if members.stop > count:
            members = np.arange(first, members.stop).clip(max=count - 1)
        pairs = zip(rows, shapes, strict=True)
        parts = (x if x.shape == shape else linearly(lambda x: x[members], x) for x, shape in pairs)
        return solve(ranks, jax.tree.unflatten(jax.tree.structure(given), parts))

    def joined(*parts: Any) -> Any:
        whole = np.concatenate(parts) if len(parts) > 1 else parts[0]
        return linearly(lambda x: x[:count].reshape(batch + x.shape[1:]), whole)

    pairs = zip(leaves, shapes, strict=True)
    rows = [x if x.shape == s else linearly(functools.partial(flat, shape=s), x) for x, s in pairs]
    threads = threads_for(entries * length) if count > length and entries * count > SMALL else 1
    return jax.tree.map(joined, *in_threads(block, range(0, count, length), threads))
