"""Small dense input is too little work to repay a compilation, so NumPy runs its route at once."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._core import Progress
from .._derivatives.rule import Slopes
from .._forms.matrix import Matrix
from .._jax.batching import batch_shape
from .._jax.devices import on_cpu
from .._jax.host import is_eager
from .._jax.namespace import using_numpy
from .._numerics.arrays import take
from .._perron.route import prepared
from .._problem import Eigentriple, Point, Problem
from .._problem.problem import SMALL
from .question import Inputs, Question, Ranks

# NumPy takes up to about half a second for so many entries, which is less than XLA's compiler does.
WORK = 2**21
# It takes so many at a time, which stay in the cache, and wait only for the slowest among them.
CHUNK = 2**17
# A call costs as much as so many entries.
CALL = 2**11


class _NeedsXLA(Exception):
    """A member needs a stage that NumPy does not run."""


def _suits(question: Question, given: Inputs, ranks: Ranks) -> bool:
    matrix: Matrix = given.matrix
    if not (matrix._is_dense() and matrix.n <= SMALL and matrix.dtype.kind == "f"):
        return False
    count = math.prod(batch_shape(given.leaves, ranks))
    work = count * (matrix._work + CALL * question.one_at_a_time)
    runs = any(stage.in_numpy for stage in question.route)
    return runs and 0 < work <= WORK and is_eager(given.leaves) and on_cpu()


def by_numpy(
    question: Question, with_point: bool, ranks: Ranks, given: Inputs
) -> tuple[Any, Point | None] | None:
    """The result and the point, or None if the input or one of its members needs XLA."""
    if not _suits(question, given, ranks):
        return None
    leaves, structure = jax.tree.flatten(given)
    batch = batch_shape(leaves, ranks)
    count = math.prod(batch)
    size = max(CHUNK // given.matrix._work, 1)

    def flat(x: Any, rank: int) -> np.ndarray:
        shape = x.shape[x.ndim - rank :]
        return np.broadcast_to(x, batch + shape).reshape(count, *shape)

    def chunk(first: int) -> Any:
        parts = (np.moveaxis(x[first : first + size], 0, -1).copy() for x in rows)
        return _solved(question, with_point, jax.tree.unflatten(structure, parts))

    def joined(*parts: np.ndarray) -> np.ndarray:
        whole = np.moveaxis(np.concatenate(parts, -1), -1, 0)
        return whole.reshape(batch + whole.shape[1:])

    try:
        with using_numpy():
            if not batch:
                found = _solved(question, with_point, jax.tree.map(np.array, given))
                return jax.tree.map(np.asarray, found)
            rows = list(map(flat, leaves, ranks))
            return jax.tree.map(joined, *map(chunk, range(0, count, size)))
    except _NeedsXLA:
        return None


def _solved(question: Question, with_point: bool, given: Inputs) -> tuple[Any, Point | None]:
    problem, options = given.inward()
    problem = prepared(problem)
    wanted = replace(options, left=options.left or with_point)
    solution = question.start(problem, wanted)
    for stage in question.route:
        if stage.fits(problem) and np.any(waiting := stage.takes(problem, solution)):
            if not stage.in_numpy:
                raise _NeedsXLA
            solution = _among(waiting, stage.run, problem, solution, wanted)
    point = question.point(problem, solution) if with_point else None
    if isinstance(point, Eigentriple | Slopes) and point.refined.any():
        raise _NeedsXLA
    return given.outward(question.result(problem, solution, options)), point


def _among(waiting: Any, run: Any, problem: Problem, solution: Progress, options: Any) -> Progress:
    """Only the members that wait for a stage are handed to it."""
    if np.all(waiting):
        return run(problem, solution, options)

    def merged(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        whole = old.copy()
        whole[..., waiting] = new
        return whole

    return jax.tree.map(merged, solution, run(*take((problem, solution, options), (..., waiting))))
