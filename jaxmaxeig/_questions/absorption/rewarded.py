"""A chain with rewards, which it gathers until it is killed."""

from dataclasses import field, replace
from typing import Any, ClassVar

from jax import Array

from ..._forms.generator import AboutChain, Generator
from ..._forms.matrix import Matrix
from ..._jax import pytree, stop_gradient, xp
from ..._jax.host import grown, linearly
from ..._numerics.arrays import largest_of, where
from ..._problem import Problem
from ..._problem.generator import GeneratorProblem


@pytree
class Rewarded(GeneratorProblem):
    """`rewards` has a column for each reward. None stands for the time itself.

    A target has no rates, and is killed at the rate at which it pays. So it gathers 1.
    """

    rewards: Any = field(default=None, kw_only=True)
    targets: Any = field(default=None, kw_only=True)

    def in_mask(self, columns: Array) -> Array:
        return where(self.states[:, None], columns)

    @property
    def columns(self) -> Array:
        """The rewards, without those that are negative or not finite."""
        if self.rewards is None:
            return self.in_mask(self.ones[:, None])
        return self.in_mask(where(~(self.rewards < 0) & xp.isfinite(self.rewards), self.rewards))

    @property
    def closed_class_killing(self) -> Array:
        """A rate that is lost beside any other, but lets a closed class be eliminated."""
        rounding = self.rounding
        unit = xp.clip(stop_gradient(self.max(abs(self.diagonal))), rounding.safe_min, 1)
        return rounding.eps * rounding.safe_min * unit


class RewardedForm(AboutChain):
    """`columns` has a row for each state. Booleans mark targets, and numbers are rewards."""

    _ranks: ClassVar[dict[str, int]] = {"chain": 0, "columns": 2}

    def __init__(self, chain: Generator, columns: Any) -> None:
        self.chain = chain._as_leaves()._replace(_unclear=None)
        self.columns = columns

    def _padded(self, extra: int) -> Matrix | None:
        def flipped(x: Any) -> Any:
            return None if x is None else linearly(lambda x: x.mT, x)

        if (chain := self.chain._padded(extra)) is None:
            return None
        columns = flipped(grown(flipped(self.columns), extra))
        return self._replace(chain=chain, columns=columns)

    def _problem(self, dtype: Any) -> Problem:
        Q, columns = self.chain._problem(dtype), self._inward(self.columns)
        rewarded = Rewarded(Q.rates, Q.stored)
        if columns is None:
            return rewarded
        if columns.dtype != bool:
            return replace(rewarded, rewards=columns.astype(dtype))
        targets = columns.any(1)
        out = stop_gradient(Q.rates.row_sums())
        fastest = largest_of(out, xp.isfinite(out))
        rate = xp.where(fastest > 0, fastest, 1)
        rates = Q.rates.map(lambda stops, _, r: where(~stops, r), targets, None)
        stored = xp.where(targets, -rate, Q.stored)
        return Rewarded(rates, stored, rewards=where(columns, rate), targets=columns)
