"""What the private forms share that hold a chain, and what else a question needs."""

from typing import Any

from .generator import Generator
from .matrix import Matrix


class AboutChain(Matrix):
    """Its states and its dtype are those of the bare `chain`."""

    chain: Generator

    @property
    def n(self) -> int:
        return self.chain.n

    @property
    def dtype(self) -> Any:
        return self.chain.dtype

    def _is_nonnegative(self) -> bool:
        return self.chain._is_nonnegative()

    def _is_dense(self) -> bool:
        return self.chain._is_dense()

    def _inward(self, x: Any) -> Any:
        return self.chain._inward(x)

    def _outward(self, x: Any) -> Any:
        return self.chain._outward(x)
