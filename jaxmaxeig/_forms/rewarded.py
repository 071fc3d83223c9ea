"""A chain together with its rewards or targets, so that they are padded and batched alike."""

from dataclasses import replace
from typing import Any, ClassVar

from .._arithmetic.arrays import largest_of, where
from .._plumbing import stop_gradient, xp
from .._plumbing.host import grown, linearly
from .._problem import Problem
from .._problem.rewards import Rewarded
from .about_chain import AboutChain
from .generator import Generator
from .matrix import Matrix


class RewardedForm(AboutChain):
    """`columns` has a row for each state. Booleans mark targets, and numbers are rewards."""

    _ranks: ClassVar[dict[str, int]] = {"chain": 0, "columns": 2}

    def __init__(self, chain: Generator, columns: Any) -> None:
        self.chain = chain._bare()._replace(_unclear=None)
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
