"""The vectors' digits in unlikely states.

After the H-transform, all entries of a vector have about the same error. Undoing it magnifies that
where the law is tiny. But the chain soon leaves such states, so inverse iteration on the caller's
own matrix forgets those errors. It also carries a vector across the rates between classes.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arithmetic import Wide
from .._arithmetic.arrays import where
from .._arithmetic.products import matmul
from .._arithmetic.real_form import partners, to_complex, to_real
from .._plumbing import control
from .._problem import PivotRule
from .levelled import Levelled
from .modes import Modes, in_floats

STEPS = 300


def is_rough(A: Levelled, doubts: Array) -> Array:
    return doubts[:, : A.k] > A.rounding.eps**0.64


def sizes_of(A: Levelled, modes: Modes) -> tuple[Array, Array]:
    """The eigenvalues of the levelled chain, and the size of each. A zero takes the least other."""
    z = modes.triples.z + (modes.origin - A.level.top)
    sizes = abs(z)
    resolved = sizes > modes.triples.errors
    fastest = A.max(abs(A.diagonal))
    least = jnp.where(resolved, sizes, fastest + (fastest == 0)).min()
    return z, jnp.where(resolved, sizes, least)


class _Iterate(NamedTuple):
    """The right and the left vectors along a first axis, and how far each has `moved`."""

    vectors: Array
    moved: Array
    steps: Array


def polished(given: Levelled, modes: Modes, wanted: Array) -> Modes:
    """One pole serves the eigenvalues of about one size."""
    A, unit = given.in_unit()
    triples, h, eps = modes.triples, modes.scale[:, None], A.rounding.eps
    z, sizes = (x / unit for x in sizes_of(given, modes))
    rough = jnp.pad(is_rough(A, triples.doubts).any(0), (0, A.slots - A.k))
    rough = wanted & (rough | partners(rough, z))

    def significant(vectors: Wide, balanced: Wide) -> Array:
        return in_floats(where(abs(in_floats(balanced, z)) > eps**0.64, vectors), z)

    def group(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        vectors, moved, rough = carry
        size = sizes[rough.argmax()]
        members = rough & (sizes >= size / 64) & (sizes <= size * 64)
        members |= jnp.arange(A.slots) == rough.argmax()
        new = _iterated(A, z, size / 16, vectors, members)
        return new.vectors, jnp.where(members, new.moved, moved), rough & ~members

    right = significant(triples.right, triples.right / h)
    left = significant(triples.left, triples.left * h)
    start = jnp.stack([right, left]), jnp.full_like(triples.doubts, jnp.inf), rough
    vectors, moved, _ = control.while_loop(lambda carry: carry[-1].any(), group, start)
    better = 64 * moved < jnp.minimum(triples.doubts, A.rounding.vector_tolerance)
    triples = replace(
        triples,
        right=where(better[0], Wide.of(vectors[0]), triples.right),
        left=where(better[1], Wide.of(vectors[1]), triples.left),
        doubts=jnp.where(better, 64 * moved, triples.doubts),
    )
    return replace(modes, triples=triples)


def _iterated(A: Levelled, z: Array, pole: Array, start: Array, members: Array) -> _Iterate:
    factors = A.rates.factor(PivotRule.of_slack(A.only(pole - A.stored, 1)))
    values, eps = pole / (pole - z), A.rounding.eps
    # The vectors that would outgrow each one.
    stronger = abs(values)[:, None] > (1 + eps**0.5) * abs(values)

    def improved(image: Array, own: Array, other: Array) -> tuple[Array, Array]:
        image, x, y = (to_complex(Z, z) for Z in (pole * image, own, other))
        parts = where(stronger, matmul(y.T, image) / (y * x).sum(0)[:, None])
        new = (image - matmul(where(stronger.any(1), x), parts)) / values
        at = abs(new).argmax(0)[None]
        growth = (jnp.take_along_axis(new, at, 0) / jnp.take_along_axis(x, at, 0))[0]
        moved = abs(new - growth * x).max(0) / abs(new).max(0) + eps**0.4 * abs(growth - 1)
        return jnp.where(members, to_real(new / abs(new).max(0)), own), moved

    def step(old: _Iterate) -> _Iterate:
        X, right = improved(factors.solve(old.vectors[0]), *old.vectors)
        Y, left = improved(factors.solve_transposed(old.vectors[1]), old.vectors[1], X)
        return _Iterate(jnp.stack([X, Y]), jnp.stack([right, left]), old.steps + 1)

    def going(state: _Iterate) -> Array:
        return (members & (state.moved > eps**0.85)).any() & (state.steps < STEPS)

    first = _Iterate(start, jnp.full((2, len(z)), jnp.inf, start.dtype), jnp.int32(0))
    return control.while_loop(going, step, first)
