"""A chain with rewards, which it gathers until it is killed."""

from dataclasses import field
from typing import Any

from jax import Array

from .._arithmetic.arrays import where
from .._plumbing import pytree, stop_gradient, xp
from .generator import GeneratorProblem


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
    def trap_killing(self) -> Array:
        """A rate that is lost beside any other, but lets a trap be eliminated."""
        rounding = self.rounding
        unit = xp.clip(stop_gradient(self.max(abs(self.diagonal))), rounding.safe_min, 1)
        return rounding.eps * rounding.safe_min * unit
