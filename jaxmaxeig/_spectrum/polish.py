"""The vectors' digits in unlikely states.

After the H-transform, all entries of a vector have about the same error. Undoing it magnifies that
where the distribution is tiny. But the chain soon leaves such states, so inverse iteration on the
caller's own matrix forgets those errors. It also carries a vector across the rates between classes.
"""

from dataclasses import replace
from typing import NamedTuple

from jax import Array

from .._jax import control, xp
from .._numerics import Wide
from .._numerics.arrays import where
from .._numerics.products import matmul, matvec
from .chain import KilledChain
from .eig import solve
from .modes import Modes, Triples, distances, in_floats
from .operators import Product
from .real_form import partners, to_complex, to_real

STEPS = 300


def is_rough(A: KilledChain, forward_errors: Array) -> Array:
    return forward_errors[:, : A.k] > A.rounding.ten_digits


def sizes_of(A: KilledChain, modes: Modes) -> tuple[Array, Array]:
    """The eigenvalues of the killed chain, and the size of each. A zero takes the least other."""
    z = modes.triples.z + (modes.origin - A.largest_sum.top)
    sizes = abs(z)
    resolved = sizes > modes.triples.errors
    fastest = A.max(abs(A.diagonal))
    least = xp.where(resolved, sizes, fastest + (fastest == 0)).min()
    return z, xp.where(resolved, sizes, least)


def corrected(A: KilledChain, modes: Modes) -> Triples:
    """After a step of Newton's method on each vector. If that is large, the vector has failed."""
    triples = modes.triples
    z = triples.z
    h = modes.scale[:, None]
    M = Product.of(A, A.as_given()[1], modes.scale).dense()
    sizes = distances(z)
    isolated = (abs(z - z[:, None]) <= A.rounding.four_digits * sizes).sum(0) == 1

    def step(M: Array, value: Array, size: Array, x: Array, y: Array) -> Array:
        at = xp.arange(A.n) == abs(x * y).argmax()
        # Holding one entry of x fixed frees a column for the change in the eigenvalue.
        system = xp.where(at, size * x[:, None], xp.diag(xp.where(A.states, value, 1)) - M)
        return where(~at, solve(system, matvec(M + 0j, x) - value * x))

    def side(M: Array, own: Wide, other: Wide, h: Wide) -> tuple[Wide, Array]:
        X, Y = (to_complex(in_floats(x, z), z) for x in (own / h, other * h))
        change = control.each(lambda mode: step(M, *mode), (z, sizes + (sizes == 0), X.T, Y.T)).T
        weights = h.in_unit(h.e.max())
        small = abs(weights * change).max(0) < A.rounding.four_digits * abs(weights * X).max(0)
        return where(isolated & small, Wide.of(to_real(X + change)) * h, own), isolated & ~small

    right, right_failed = side(M, triples.right, triples.left, h)
    left, left_failed = side(M.T, triples.left, triples.right, 1 / h)
    forward_errors = xp.where(xp.stack([right_failed, left_failed]), xp.inf, triples.forward_errors)
    return replace(triples, right=right, left=left, forward_errors=forward_errors)


class _Iterate(NamedTuple):
    """The right and the left vectors along a first axis, how far each has `moved`, and its
    `residual`. That stays large if what is removed of the other vectors is not theirs."""

    vectors: Array
    moved: Array
    residual: Array
    steps: Array


class _Groups(NamedTuple):
    """The modes that are still `going` wait for a shift of their size."""

    vectors: Array
    residual: Array
    going: Array


def polished(given: KilledChain, modes: Modes, wanted: Array) -> Modes:
    """One shift serves the eigenvalues of about one size."""
    A, unit = given.in_unit()
    triples = modes.triples
    h = modes.scale[:, None]
    z, sizes = (x / unit for x in sizes_of(given, modes))
    rough = xp.pad(is_rough(A, triples.forward_errors), [(0, 0), (0, A.slots - A.k)])
    rough = wanted & (rough | partners(rough, z))

    def significant(vectors: Wide, balanced: Wide, rough: Array) -> Array:
        return in_floats(
            where(~rough | (abs(in_floats(balanced, z)) > A.rounding.ten_digits), vectors), z
        )

    def group(old: _Groups) -> _Groups:
        vectors, residual, rough = old
        size = sizes[rough.argmax()]
        members = rough & (sizes >= size / 64) & (sizes <= size * 64)
        members |= xp.arange(A.slots) == rough.argmax()
        new = _iterated(A, z, size / 16, vectors, members, triples.errors < xp.inf)
        return _Groups(new.vectors, xp.where(members, new.residual, residual), rough & ~members)

    right = significant(triples.right, triples.right / h, rough[0])
    left = significant(triples.left, triples.left * h, rough[1])
    start = _Groups(
        xp.stack([right, left]), xp.full_like(triples.forward_errors, xp.inf), rough.any(0)
    )
    vectors, residual, _ = control.while_going(group, start)
    # Subtracting the largest row sum may have made a plain matrix's eigenvalues far larger.
    forward_errors = 4 * residual * xp.fmax(unit * abs(z) / distances(triples.z), 1)
    better = rough & (forward_errors < triples.forward_errors)
    triples = replace(
        triples,
        right=where(better[0], Wide.of(vectors[0]), triples.right),
        left=where(better[1], Wide.of(vectors[1]), triples.left),
        forward_errors=xp.where(better, forward_errors, triples.forward_errors),
    )
    return replace(modes, triples=triples)


def _iterated(
    A: KilledChain, z: Array, shift: Array, start: Array, members: Array, found: Array
) -> _Iterate:
    factors = A.rates.factor(A.with_slack(shift - A.stored))
    values = shift / (shift - z)
    # The vectors that would outgrow each one. A spare slot may be empty.
    stronger = where(found, abs(values))[:, None] > (1 + A.rounding.eight_digits) * abs(values)

    def improved(image: Array, own: Array, other: Array) -> tuple[Array, ...]:
        image, x, y = (to_complex(Z, z) for Z in (shift * image, own, other))
        parts = where(stronger, matmul(y.T, image) / (y * x).sum(0)[:, None])
        new = (image - matmul(where(stronger.any(1), x), parts)) / values
        at = abs(new).argmax(0)[None]
        growth = (xp.take_along_axis(new, at, 0) / xp.take_along_axis(x, at, 0))[0]
        size = abs(new).max(0)
        moved, residual = (abs(gap).max(0) / size for gap in (new - growth * x, image / values - x))
        # The largest entry may be one that has only now been filled in.
        moved = xp.where(xp.isfinite(growth) | ~xp.isfinite(size), moved, 1)
        return xp.where(members, to_real(new / size), own), moved, residual

    def step(old: _Iterate) -> _Iterate:
        right = improved(factors.solve(old.vectors[0]), *old.vectors)
        left = improved(factors.solve_transposed(old.vectors[1]), old.vectors[1], right[0])
        vectors, moved, residual = map(xp.stack, zip(right, left, strict=True))
        return _Iterate(vectors, moved, residual, old.steps + 1)

    def going(state: _Iterate) -> Array:
        return (members & (state.moved > A.rounding.twelve_digits / 32)).any() & (
            state.steps < STEPS
        )

    unknown = xp.full((2, len(z)), xp.inf, start.dtype)
    first = _Iterate(start, unknown, unknown, xp.int32(0))
    return control.while_loop(going, step, first)
