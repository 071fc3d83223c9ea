"""A matrix less its greatest row sum. That is a killed chain with the same eigenvectors, and its
shifted inverse needs no subtraction."""

from dataclasses import field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jax import Array

from .._forms.generator import AboutChain, Generator, rates_of
from .._forms.matrix import Matrix
from .._input.row_sums import Reading, RowSums
from .._jax import pytree, static, stop_gradient, xp
from .._jax.host import with_namespace
from .._numerics.arrays import where
from .._problem import GeneratorProblem, Problem, Rates
from .._problem.rounding import may_be_round_off

# Up to so many states, the whole spectrum is quick enough, and surer than a Krylov space.
WHOLE = 256


class Wanted(NamedTuple):
    """So many eigenvalues, ranked by their `modulus` or else by their real part. They are those of
    the matrix plus a `offset` times the identity. Timescales in steps also need its `period`."""

    k: int
    modulus: bool = False
    offset: int = 0
    period: bool = False

    def slots(self, n: int) -> int:
        """The spare ones complete a conjugate pair, show a tie, and speed up a Krylov space."""
        return min(self.k + 2, n)

    def takes_whole(self, n: int) -> bool:
        return n <= max(WHOLE, 16 * self.slots(n))


class LargestSum(NamedTuple):
    """The greatest row sum is `top`, and `unshifted` in the caller's own matrix. The killing below
    it has an `absolute` and a `relative` error, of which the milder counts. Sums that were equal
    but for rounding have been `moved`."""

    top: Array
    unshifted: Array
    absolute: Array
    relative: Array
    moved: Array

    def error(self, rate: Array) -> Array:
        """What the killing's error does to a decay rate of a symmetric problem."""
        return xp.fmin(self.absolute, self.relative * rate)


@pytree
class KilledChain(GeneratorProblem):
    """A plain matrix keeps its `given` diagonal."""

    largest_sum: Any = field(default=None, kw_only=True)
    given: Any = field(default=None, kw_only=True)
    wanted: Wanted = static(default=Wanted(1), kw_only=True)

    @property
    def k(self) -> int:
        return self.wanted.k

    @property
    def slots(self) -> int:
        return self.wanted.slots(self.n)

    @property
    def is_taken_whole(self) -> bool:
        return self.wanted.takes_whole(self.n)

    @property
    def prefers_products(self) -> bool:
        return self.rates.fills or not self.rates.factorises

    @property
    def is_chain(self) -> Array:
        """Whether it has no negative rates, or only round-off."""
        if self.negative is None:
            return ~self.signed
        return ~self.signed | may_be_round_off(self.negative, self.largest_row)

    @property
    def is_never_killed(self) -> Array:
        return self.all(self.stored == 0) & ~self.signed

    def values(self, origin: Array, z: Array) -> Array:
        """The eigenvalues of the caller's own matrix."""
        return (self.largest_sum.unshifted if self.wanted.offset else origin) + z

    def as_given(self) -> tuple[Array, Array]:
        """An origin, and the diagonal less that. Subtracting the largest row sum may cost a plain
        matrix its digits."""
        if self.given is None:
            return self.largest_sum.top, self.diagonal
        return xp.zeros_like(self.largest_sum.top), self.masked(self.given)

    def classes(self) -> Array | None:
        """Each state's label, unless all must pass for one class."""
        return self.rates.classes() if self.rates.finds_classes else None

    def apart(self, labels: Array) -> tuple[Self, Rates]:
        """With the same eigenvalues but no rates between classes, and those rates."""
        links = self.rates.map(lambda i, j, r: where(i != j, r), labels, labels)
        rates = self.rates.apply(xp.subtract, links)
        return replace(self, rates=rates, stored=self.stored - links.row_sums()), links

    def in_unit(self) -> tuple[Self, Array]:
        """With 1 as the fastest rate of leaving a state, and that rate."""
        fastest = stop_gradient(self.max(abs(self.diagonal)))
        unit = xp.where(fastest > 0, fastest, 1)
        rates = self.rates.apply(lambda r: r / unit)
        return replace(self, rates=rates, stored=self.stored / unit), unit


class KilledChainForm(AboutChain):
    _ranks: ClassVar[dict[str, int]] = {"chain": 0, "largest_sum": 1}
    _static = ("plain", "wanted")

    def __init__(self, matrix: Matrix, wanted: Wanted) -> None:
        chain, found = Generator._read(matrix, RowSums.below_largest)
        self.largest_sum = _largest_sum_of(found)
        self.chain = chain._as_leaves()
        self.wanted = wanted
        self.plain = not isinstance(matrix, Generator)

    def _padded(self, extra: int) -> Matrix | None:
        chain = self.chain._padded(extra)
        return None if chain is None else self._replace(chain=chain)

    def _problem(self, dtype: Any) -> Problem:
        Q = self.chain._problem(dtype)
        own, *errors = xp.asarray(self.largest_sum, dtype)
        largest_sum = LargestSum(own + self.wanted.offset, own, *errors)
        given = rates_of(self.chain)._problem(dtype).stored if self.plain else None
        return KilledChain(
            Q.rates, Q.stored, largest_sum=largest_sum, given=given, wanted=self.wanted
        )


def _largest_sum_of(found: Reading) -> Any:
    """The fields of its `LargestSum`."""
    xp, killing, unsure, moved = with_namespace(found.killing, found.unsure, found.moved)
    killing = killing if xp is np else stop_gradient(killing)
    lost = unsure + float(np.finfo(killing.dtype).eps) * killing
    with np.errstate(all="ignore"):
        errors = lost, lost / killing, moved
    largest = (2 * xp.where(xp.isfinite(x), x, 0).max(-1) for x in errors)
    return xp.stack([xp.asarray(found.top, killing.dtype), *largest], -1)
