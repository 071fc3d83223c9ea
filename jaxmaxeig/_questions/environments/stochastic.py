"""The stochastic growth rate, or Lyapunov exponent, by simulation.

It is the greatest of the communicating classes' rates. Each is the mean over independent paths,
which first run until two different starts have met.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._api.reporting import warn_of_failures
from ..._core import PENDING, Options, Progress, Status, first_of
from ..._derivatives.tangents import jump, ones_where_failed, with_tangent
from ..._forms.dense import DenseRates
from ..._input.checks import as_count, as_numbers
from ..._input.labels import Labels, aligned
from ..._jax import control, pytree
from ..._jax.batching import any_in_vmap
from ..._jax.devices import beside_its_arguments, on_cpu
from ..._numerics import Wide
from ..._numerics.arrays import where
from ..._numerics.bits import is_nonzero
from ..._numerics.closure import reachable
from ..._numerics.tolerances import Tolerances
from ..._perron.route import Stage
from ..._problem import PivotRule, Point
from ..._programs.answer import answer
from ..._programs.question import Inputs, Question
from . import stack as stacks
from .extinction import fate
from .results import Estimate
from .run import Run
from .simulation import BLOCK, Climate
from .stack import Stack, Stacked, read_stack

# Fewer paths would give a poor standard error.
FEWEST_PATHS = 32


@beside_its_arguments
def stochastic_growth(
    As: Any, probabilities: Any = None, *, key: Any, steps: int = 2048, paths: int = 128
) -> Estimate:
    """The mean logarithm of growth per step, if each step draws one of K matrices at random.

    This is the Lyapunov exponent, which ecologists call log λs. It is minus infinity if some run of
    environments leaves nobody alive. Its gradient by `As` is Tuljapurkar's sensitivity; by the
    probabilities it is NaN.

    Args:
        As: The nonnegative matrices: an array of shape (..., K, n, n), or a list or dict of K
            matrices. Entry (i, j) leads from stage j to stage i.
        probabilities: Of shape (..., K), to draw each step independently; equal by default. Or a
            Markov chain of shape (..., K, K), whose row k has the chances of the environment after
            k. If the last two axes have the same length, it is a chain.
        key: A `jax.random.key`, or one for each member. Members that share it see the same years.
        steps: An integer: the steps that count in each path, rounded up to a multiple of 64. Before
            those, the paths run until they have forgotten their start.
        paths: An integer: the number of independent paths. The steps of fewer than 32 are shared
            among 32. The standard error falls as the square root of `steps * paths`.

    Returns:
        An `Estimate`. Its `value` and `standard_error` have the shape (...).

    See Also:
        `periodic_eig`, if the matrices come in a fixed order.

    Examples:
        >>> As = [[[2, 1], [1, 1]], [[3, 1], [2, 1]]]
        >>> round(float(stochastic_growth(As, key=jax.random.key(0)).value), 4)
        1.1433
    """
    reading = read_stack(As, "As")
    if not reading.square:
        raise ValueError("the matrices of As must be square, and have the same states")
    steps, paths = as_count(steps, "steps", 1), as_count(paths, "paths", 1)
    blocks = math.ceil(steps * min(paths / FEWEST_PATHS, 1) / BLOCK)
    try:
        seed, generator = jax.random.key_data(key), jax.random.key_impl(key)
    except TypeError:
        raise TypeError(f"key must be a JAX key, such as jax.random.key(0); got {key!r}") from None
    chances = _as_chances(probabilities, reading.matrices.shape[-3], reading.names)
    sizes = dict(blocks=blocks, paths=max(paths, FEWEST_PATHS), generator=generator)
    years = RandomYears(reading.matrices, chances=chances, seed=seed, **sizes)
    result = answer(STOCHASTIC, Inputs(years, None, Options()))
    warn_of_failures(result.status)
    return result


def _as_chances(given: Any, count: int, names: Any) -> Any:
    """Of the shape (..., K, K), or (..., 1, K) if the steps are independent."""
    if given is None:
        return np.full((1, count), 1 / count)
    if isinstance(given, Mapping):
        if names is None or set(names) != given.keys():
            raise ValueError(f"probabilities has the keys {list(given)}, but As has {names}")
        given = [given[name] for name in names]
    shape = as_numbers(given, "probabilities").shape
    if shape[-1:] != (count,):
        raise ValueError(
            f"probabilities must have shape (..., {count}) or (..., {count}, {count}), for the "
            f"{count} matrices of As; got shape {shape}"
        )
    is_chain = shape[-2:] == (count, count)
    given, _ = aligned(given, "probabilities", 1 + is_chain, Labels(names))
    chances = as_numbers(given, "probabilities")
    if chances.dtype.kind == "c":
        raise TypeError(f"probabilities must be real, got dtype {chances.dtype}")
    return chances if is_chain else chances[..., None, :]


class RandomYears(Stack):
    _ranks: ClassVar[dict[str, int]] = {"matrices": 3, "chances": 2, "seed": 1}
    _static = "blocks", "paths", "generator"
    blocks: int
    paths: int

    @property
    def dtype(self) -> Any:
        return jnp.result_type(self.matrices)

    @property
    def _work(self) -> int:
        return max(super()._work, self.paths * max(self.blocks * BLOCK, self.n**2))


class Plan(NamedTuple):
    """How one class was simulated: its `states`, those of the `start`, and the blocks of years that
    did not count."""

    states: Array
    start: Array
    burn_in: Array


@pytree
class Found(Progress):
    value: Array
    error: Array
    plan: Plan


def _climate(years: Any, dtype: Any) -> Climate:
    """With NaN for the shares, if the chain has several closed classes."""
    chances = (years.chances / years.chances.sum(1, keepdims=True)).astype(dtype)
    key = jax.random.wrap_key_data(years.seed, impl=years.generator)
    if len(chances) == 1:
        return Climate(chances, chances[0], key)
    recurrent = reachable(chances > 0).all(0)
    regularisation = jnp.full_like(chances[0], jnp.finfo(dtype).tiny ** 0.75)
    factors = DenseRates(chances).factor(PivotRule.of_slack(regularisation))
    shares = where(recurrent, factors.solve_transposed(regularisation))
    return Climate(chances, shares / shares.sum(), key)


def _start(problem: Stacked, options: Options) -> Found:
    As, chances = problem.stack.matrices, problem.stack.chances
    misses = abs(chances.sum(1) - 1) > 8 * float(jnp.finfo("f4").eps)
    status = first_of(
        (~(jnp.isfinite(As).all((0, 1, 2)) & jnp.isfinite(chances).all((0, 1))), Status.NOT_FINITE),
        ((As < 0).any((0, 1, 2)), Status.NEGATIVE_RATE),
        ((chances < 0).any((0, 1)) | misses.any(0), Status.BAD_PROBABILITIES),
        otherwise=jnp.int32(PENDING),
    )
    zero, plan = jnp.zeros_like(problem.stored[0]), Plan(problem.states, problem.states, 0 * status)
    return Found(status, zero, zero, plan)


def _each_member(wide: bool, problem: Stacked, found: Found, options: Options) -> Found:
    solve = partial(_greatest, wide)
    given = ones_where_failed(problem, found.pending), found
    return control.along(solve, -1, *given) if found.status.ndim else solve(*given)


def _greatest(wide: bool, problem: Stacked, found: Found) -> Found:
    """A member that floats cannot follow stays pending."""
    years, states = problem.stack, jnp.arange(problem.n)
    climate = _climate(years, problem.stored.dtype)
    possible = climate.shares > 0
    As = where(possible[:, None, None], years.matrices)
    reach = reachable(is_nonzero(As).any(0))
    same = reach & reach.T
    sizes = same.sum(1)

    # A state that is a class by itself needs no simulation.
    logs = where(possible[:, None], Wide.exact(As[:, states, states]).log())
    rates = jnp.where(sizes == 1, (climate.shares[:, None] * logs).sum(0), -jnp.inf)
    singleton = states == rates.argmax()
    error = _rounding(problem, climate, where(singleton, logs).sum(1))
    plan = found.plan._replace(states=singleton, start=singleton)
    first = Found(jnp.int32(Status.OK), rates.max(), where(rates.max() > -jnp.inf, error), plan)

    def next_class(old: tuple[Found, Array]) -> tuple[Found, Array]:
        best, waiting = old
        inside = same[waiting.argmax()]
        new = _of_class(wide, problem, climate, where(inside & inside[:, None], As), inside)
        return where(~new.ok | (new.value > best.value), new, best), waiting & ~inside

    start = first, found.pending & (sizes > 1)
    best, _ = control.while_loop(lambda old: old[0].ok & old[1].any(), next_class, start)
    best = best.update(~possible.any(), status=Status.NOT_ERGODIC)
    return where(found.pending, best, found)


def _rounding(problem: Stacked, climate: Climate, logs: Array) -> Array:
    return problem.rounding.row * (1 + (climate.shares * abs(logs)).sum())


def _of_class(wide: bool, problem: Stacked, climate: Climate, As: Array, states: Array) -> Found:
    years, edges = problem.stack, is_nonzero(As)
    possible = climate.shares > 0
    outcome = fate(edges, (climate.chances > 0) & possible, possible, states)

    run = Run.of(climate, As, states, years, wide)
    # Cohorts that never mix would each grow for itself, and their sum overstates the rate.
    start = states if wide else _cohort(edges, (run.population.u * run.v).argmax())
    burnt = run.burnt_in(start, ~outcome.dies)
    growth = run.counted(burnt.x[0], burnt.last)
    value = run.expected + growth.mean()
    sampling = growth.std(ddof=1) / math.sqrt(years.paths)
    errors = sampling, burnt.bias, run.unseen(), _rounding(problem, climate, run.logs)
    error = jnp.linalg.norm(jnp.stack(errors))
    in_range = jnp.isfinite(value + error)
    status = first_of(
        (outcome.dies, Status.OK),
        (outcome.undecided, Status.UNDECIDED),
        (in_range, Status.OK),
        otherwise=Status.UNDERFLOW if wide else jnp.int32(PENDING),
    )
    value, error = jnp.where(outcome.dies, -jnp.inf, value), where(~outcome.dies, error)
    return Found(status, value, error, Plan(states, start, burnt.blocks))


def _cohort(edges: Array, state: Array) -> Array:
    """The states that can be occupied together with this one, by the offspring of one parent."""
    links = edges.astype("f4")

    def grow(together: Array) -> Array:
        return together | (jnp.einsum("kij,jl,kml->im", links, together.astype("f4"), links) > 0)

    return control.fixed_point(grow, jnp.eye(edges.shape[1], dtype=bool), edges)[state]


def _result(problem: Stacked, found: Found, options: Options) -> Estimate:
    value, error = (jnp.where(found.ok, x, jnp.nan) for x in (found.value, found.error))
    return Estimate(value, error, found.status)


@pytree
class Simulated(Point):
    plan: Plan


def _point(problem: Stacked, found: Found) -> Simulated:
    valid = found.ok & (found.value > -jnp.inf)
    return Simulated(valid, valid, where(valid, found.plan, _start(problem, Options()).plan))


def _models(problem: Stacked, known: Simulated, result: Estimate) -> Estimate:
    """The same paths again. Now they also pass through the other classes."""
    years, plan = ones_where_failed(problem.stack, known.valid), known.plan
    climate = _climate(lax.stop_gradient(years), problem.stored.dtype)
    run = Run.of(climate, years.matrices, plan.states, years, False)
    run = run._replace(population=run.population._replace(watched=plan.states & False))

    @jax.checkpoint
    def burn(number: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        def advanced(old: tuple[Array, Array]) -> tuple[Array, Array]:
            x, last = old
            years = run.block(number, False, last)
            return where(needed, (run.population.advanced(x, years)[0], years[-1]), old)

        needed = number < jnp.maximum(plan.burn_in, 1)
        return control.cond(any_in_vmap(needed), advanced, lambda old: old, old)

    start = run.population_of(where(plan.start, run.v)), climate.first(run.paths)
    value = run.expected + run.counted(*control.fori_loop(0, run.patience, burn, start)).mean()
    agrees = (
        abs(lax.stop_gradient(value) - result.value) <= Tolerances(value.dtype).vector_tolerance
    )
    value = with_tangent(value, value, agrees) + jump(years.chances).sum().astype(value.dtype)
    return replace(result, value=value, standard_error=jump(value))


def _chunk_size(problem: Stacked) -> int:
    """The paths of one member fill a CPU's vectors."""
    return 1 if on_cpu() else stacks.chunk_size(problem)


STOCHASTIC = Question(
    (
        Stage(partial(_each_member, False), always=True),
        Stage(partial(_each_member, True), costly=True, in_line=True),
    ),
    _result,
    _point,
    _models,
    _start,
    _chunk_size,
)
