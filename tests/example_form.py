"""The form that docs/contributing.md adds: a hub that is joined to every other state."""

from typing import ClassVar

import jax.numpy as jnp

from jaxmaxeig._forms.matrix import Matrix
from jaxmaxeig._input.checks import as_array, as_vector
from jaxmaxeig._jax import pytree
from jaxmaxeig._numerics import Number
from jaxmaxeig._numerics.arrays import concatenate, full_like, take, transpose
from jaxmaxeig._numerics.products import safe_divide
from jaxmaxeig._problem import Factors, Problem, Rates

HUB, REST = slice(1), slice(1, None)


class Star(Matrix):
    """State 0 leads to state k + 1 at the rate `out[k]`, and comes back at the rate `back[k]`."""

    _ranks: ClassVar = {"diagonal": 1, "out": 1, "back": 1}

    def __init__(self, diagonal, out, back):
        self.diagonal = as_array(diagonal, "diagonal")
        self.out, self.back = as_vector(out, "out", self.n - 1), as_vector(back, "back", self.n - 1)

    @property
    def n(self):
        return self.diagonal.shape[-1]

    def _problem(self, dtype):
        diagonal, out, back = (jnp.asarray(x, dtype) for x in (self.diagonal, self.out, self.back))
        return Problem(StarRates(out, back), diagonal)


@pytree
class StarRates(Rates):
    out: Number
    back: Number

    @property
    def terms(self):
        return self.out.shape[0]

    def map(self, f, rows, columns, *others):
        out = f(take(rows, HUB), take(columns, REST), self.out, *(x.out for x in others))
        back = f(take(rows, REST), take(columns, HUB), self.back, *(x.back for x in others))
        return StarRates(out, back)

    def row_sums(self):
        return concatenate([self.out.sum(0)[None], self.back])

    def factor(self, rule):
        """The other states first, all at once, and then the hub."""
        hub, rest = take(rule, 0), take(rule, REST)
        pivots = rule.pivot(
            transpose(rest.slack), rest.diagonal, self.back, full_like(self.back, 0)
        )
        visits = safe_divide(self.out, pivots)
        slack, loops = hub.slack + (visits[:, None] * rest.slack).sum(0), visits * self.back
        pivot = rule.pivot(slack, hub.diagonal, full_like(loops[0], 0), loops.sum(0))
        return StarFactors(concatenate([pivot[None], pivots]), self.out, self.back)


@pytree
class StarFactors(Factors):
    out: Number
    back: Number

    def _solve(self, b):
        pivots = self.pivots[:, None]
        y = safe_divide(b[REST], pivots[REST])
        x0 = safe_divide(b[HUB] + (self.out[:, None] * y).sum(0)[None], pivots[HUB])
        return concatenate([x0, y + safe_divide(self.back[:, None] * x0, pivots[REST])])

    def _solve_transposed(self, b):
        return StarFactors(self.pivots, self.back, self.out)._solve(b)
