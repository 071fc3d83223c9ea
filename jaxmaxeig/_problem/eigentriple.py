"""The eigenvalue with both its vectors, as derivatives need them."""

from dataclasses import replace
from typing import Self

import numpy as np
from jax import Array

from .._core import Solution
from .._jax import is_concrete, pytree, static, xp
from .._numerics import Wide
from .._numerics.arrays import full_like, index, where
from .rates import Rates
from .states import States


@pytree
class Point:
    """What derivatives need to know of an answer. A member that is not `valid` has none.

    If it `mixes` quickly, no elimination need be differentiated. Where it is known before the trace
    whether `all_mix`, only one rule for the derivatives is compiled.
    """

    valid: Array
    mixes: Array
    all_mix: bool | None = static(default=False, kw_only=True)

    def seen(self) -> Self:
        """With `all_mix`, if the flags can be read."""
        if self.all_mix is not None or not is_concrete((self.valid, self.mixes)):
            return self
        return replace(self, all_mix=bool(np.all(np.asarray(self.mixes) | ~np.asarray(self.valid))))


@pytree
class Eigentriple(Point):
    """The vectors are v = f x and u = g y, where x and y are 1, 0 or a phase; `overlap` is |u'v|.

    f and g carry the range, and only x and y move. `ground` marks the state where u v is largest.
    It is `valid` if the member is ok and has both vectors. A generator adds its `increments`, and
    says whether they were `refined`. The root may be `tied`, between the labelled `parts`.
    """

    value: Array
    f: Wide
    x: Array
    g: Wide
    y: Array
    overlap: Wide
    ground: Array
    refined: Array
    tied: Array
    parts: Array | None = None
    increments: tuple[Rates, ...] = ()

    @classmethod
    def of(cls, states: States, solution: Solution) -> Self:
        """A failed member gets a harmless triple, so that it cannot spread NaN."""

        def polar(v: Wide) -> tuple[Wide, Array]:
            v = where(ok, states.unit(v), full_like(v, 1))
            return where(v.m != 0, abs(v), full_like(abs(v), 1)), xp.sign(v.m)

        ok = solution.ok & ~(xp.isnan(solution.vector.m[0]) | xp.isnan(solution.left.m[0]))
        f, x = polar(solution.vector)
        g, y = polar(solution.left)
        # A zero of u may have underflowed. Its g must then stay in range of its neighbours'.
        floor = full_like(g, xp.finfo(y.real.dtype).tiny.item() ** 0.5)
        g = where((y == 0) & (g.e < floor.e).any(0), floor, g)
        weight = where(x * y != 0, f * g)
        ground = (index(len(x), weight) == weight.e.argmax(0)) | ~ok
        value = xp.where(ok, solution.value, 0)
        overlap, refined = weight.sum(0), xp.zeros_like(ok)
        return cls(
            ok, solution.multiplied, value, f, x, g, y, overlap, ground, refined, solution.tied
        )
