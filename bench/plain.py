"""What people write for a batch on a GPU in place of `eig`: ten lines of JAX, with no bracket.

Both shift away a negative diagonal, and stop once no member's estimate moves.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import compiled, timed

HEADER = ["plain squaring", "wrong", "plain power iteration", "wrong"]
# An answer with fewer digits counts as wrong.
TOLERANCE = 1e-6


def _iterated(a: jax.Array, start: Callable, step: Callable, most: int) -> Any:
    shift = jnp.maximum(-jnp.diagonal(a, 0, 1, 2).min(1), 0)
    b = a + shift[:, None, None] * jnp.eye(a.shape[1], dtype=a.dtype)

    def advance(old: Any) -> Any:
        count, x, _, root, _ = old
        x, v, image = step(b, x)
        new = image.sum(1) / v.sum(1) - shift
        return count + 1, x, v, new, (abs(new - root) > 1e-12 * abs(new)).any()

    first = 0, start(b), b[:, 0], jnp.full_like(shift, jnp.inf), True
    _, _, v, root, _ = jax.lax.while_loop(lambda x: x[-1] & (x[0] < most), advance, first)
    return root, v


def squaring(a: jax.Array) -> Any:
    def step(b: jax.Array, power: jax.Array) -> Any:
        power = jnp.matmul(power, power, precision="highest" if a.dtype == "f4" else None)
        power = power / power.max((1, 2), keepdims=True)
        v = power.sum(2)
        return power, v, (b * v[:, None]).sum(2)

    return _iterated(a, lambda b: b, step, 40)


def power_iteration(a: jax.Array) -> Any:
    def step(b: jax.Array, v: jax.Array) -> Any:
        image = (b * v[:, None]).sum(2)
        return image / image.max(1, keepdims=True), v, image

    return _iterated(a, lambda b: jnp.ones_like(b[:, 0]), step, 1000)


class Rival(NamedTuple):
    """Its time for the whole batch, and the share of its answers that is wrong."""

    seconds: float
    wrong: float

    def cells(self, ours: float) -> list[str]:
        ratio = self.seconds / ours
        return [f"{1e3 * self.seconds:.0f} ms, **{ratio:.1f}x**", f"{100 * self.wrong:.3g}%"]


def rivals(matrices: Any, true: Any, stride: int = 1) -> list[Rival]:
    """On JAX's default device. The `matrices` are every `stride`-th of those with `true` roots."""
    true = np.asarray(true)[::stride]
    tolerance = max(TOLERANCE, 1e3 * np.finfo(true.dtype).eps)

    def rival(f: Callable[[jax.Array], Any]) -> Rival:
        _, call = compiled(f, matrices)
        seconds, (found, _) = min((timed(call) for _ in range(3)), key=lambda run: run[0])
        right = abs(np.asarray(found) - true) <= tolerance * abs(true)
        return Rival(stride * seconds, 1 - right.mean())

    return [rival(squaring), rival(power_iteration)]
