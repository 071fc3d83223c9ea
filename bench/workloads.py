"""Each workload gives our function, its argument, and the peers that compute the same."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import families
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from common import compiled, digraph, double_well, power_chain, timed
from limits import (
    Work,
    band_elimination,
    by_elimination,
    by_products,
    dense_elimination,
    sparse_elimination,
)
from scipy.linalg import eigh_tridiagonal, lapack
from scipy.sparse.linalg import LinearOperator, eigs, splu

import jaxmaxeig as jme
from jaxmaxeig import models

Peers = dict[str, Callable[[], Any]]


class Workload(NamedTuple):
    """`peers` is called after our own run, so that their memory is not counted as ours.

    `ours` goes under `jit`, unless it is `eager`. The peers' relative error is below `agreement`.
    A sweep for the roots of small `matrices` also meets the rivals of plain.py.
    """

    ours: Callable[[Any], Any]
    argument: Any
    peers: Callable[[], Peers]
    least: Callable[[], Work] | None = None
    eager: bool = False
    agreement: float = 1e-6
    matrices: Callable[[], Any] | None = None

    def ready(self) -> tuple[float, Callable[[], Any]]:
        """The seconds that our call takes to compile, and that call."""
        if not self.eager:
            return compiled(self.ours, self.argument)
        call = functools.partial(self.ours, self.argument)
        return timed(call)[0], call


def pair(matrix: Any, **keywords: Any) -> tuple[jax.Array, Any]:
    result = jme.max_eig(matrix, **keywords)
    return result.value, (result.vector, result.lower, result.upper)


def on_the_host(x: Any) -> jax.Array:
    """JAX's `eig` is fastest there: a GPU takes the members one at a time, and a TPU has none."""
    return jax.device_put(x, jax.devices("cpu")[0])


def eig_peers(matrices: Any) -> Peers:
    def top(values: Any, vectors: Any) -> Any:
        return values.real.max(-1), vectors

    on_cpu, jitted = on_the_host(matrices), jax.jit(lambda a: top(*jnp.linalg.eig(a)))
    return {
        "jnp.linalg.eig": lambda: jitted(on_cpu),
        "numpy.linalg.eig": lambda: top(*np.linalg.eig(np.asarray(matrices))),
    }


def eigs_peers(matrix: Any, **keywords: Any) -> Peers:
    def run(ncv: int) -> Any:
        values, vectors = eigs(
            matrix, 1, v0=np.ones(matrix.shape[0]), tol=1e-12, ncv=ncv, **keywords
        )
        return values[0].real, vectors

    return {f"eigs, ncv = {ncv}": lambda ncv=ncv: run(ncv) for ncv in (8, 20)}


def tuned_inverse(q: Any, sigma: float) -> LinearOperator:
    """SuperLU can be made to keep the diagonal as its pivots, in an order that fills in less."""
    shifted = q - sigma * sp.eye_array(q.shape[0], format="csc")
    factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=dict(SymmetricMode=True))
    return LinearOperator(q.shape, factors.solve, dtype=float)


def sparse_peers(q: Any, sigma: float) -> Peers:
    """Shift-invert ARPACK, with SuperLU as it comes and tuned."""

    def tuned(name: str) -> Any:
        return eigs_peers(q, sigma=sigma, OPinv=tuned_inverse(q, sigma))[name]()

    plain = eigs_peers(q, sigma=sigma)
    return plain | {f"{name}, with splu": functools.partial(tuned, name) for name in plain}


def _band_peers(q: Any, width: int) -> Peers:
    """Shift-invert ARPACK with SuperLU, and with LAPACK's band solver."""
    stored = np.zeros((3 * width + 1, q.shape[0]), order="F")
    entries = q.tocoo()
    stored[2 * width + entries.row - entries.col, entries.col] = entries.data

    def run(name: str) -> Any:
        lu, order, _ = lapack.dgbtrf(stored, width, width)
        inverse = LinearOperator(
            q.shape, lambda b: lapack.dgbtrs(lu, width, width, b, order)[0], dtype=float
        )
        return eigs_peers(q, sigma=0, OPinv=inverse)[name]()

    plain = eigs_peers(q.tocsc(), sigma=0)
    return plain | {f"{name}, with dgbtrf": lambda name=name: run(name) for name in plain}


def _eigh_tridiagonal(chain: jme.Generator) -> Peers:
    rates, killing = np.atleast_2d(chain.rates.upper), np.atleast_2d(chain.killing)
    diagonals = -killing - np.pad(rates, ((0, 0), (1, 0))) - np.pad(rates, ((0, 0), (0, 1)))
    last = (chain.n - 1,) * 2

    def run() -> Any:
        pairs = [
            eigh_tridiagonal(d, e, select="i", select_range=last)
            for d, e in zip(diagonals, rates, strict=True)
        ]
        return np.squeeze([values for values, _ in pairs]), None

    return {"eigh_tridiagonal": run}


def batch(matrices: Any) -> Workload:
    count, n, _ = matrices.shape
    return Workload(
        jax.vmap(pair),
        matrices,
        lambda: eig_peers(matrices),
        lambda: dense_elimination(n, count),
        matrices=lambda: matrices,
    )


def five_state_matrices(b4: np.ndarray) -> np.ndarray:
    return np.asarray(models.five_state(b4).to_dense())


def single_birth_pair(size: jax.Array) -> tuple[jax.Array, Any]:
    return pair(models.single_birth(1000), mask=np.arange(1000) < size)


def single_birth_matrices(sizes: np.ndarray) -> np.ndarray:
    """The states beyond each size stand alone, and die faster than the chain does."""
    kept = np.arange(1000) < sizes[:, None]
    whole = np.asarray(models.single_birth(1000).to_dense())
    return np.where(kept[:, None] & kept[..., None], whole, -2 * np.eye(1000))


def five_state() -> Workload:
    b4 = np.geomspace(1e-2, 1e4, 100_000)
    return Workload(
        jax.vmap(lambda b4: pair(models.five_state(b4))),
        b4,
        lambda: eig_peers(models.five_state(b4).to_dense()),
        lambda: dense_elimination(5, len(b4)),
        matrices=lambda: five_state_matrices(b4),
    )


def five_state_sweep() -> Workload:
    def swept(b4: np.ndarray) -> Any:
        return jme.sweep(lambda b4: pair(models.five_state(b4)), b4)

    return five_state()._replace(ours=swept, eager=True)


def five_state_arrays() -> Workload:
    matrices = models.five_state(np.geomspace(1e-2, 1e4, 100_000)).to_dense()
    return batch(matrices)


def gradients(matrices: Any) -> Workload:
    def of(root: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return lambda a: (jax.vmap(jax.grad(root))(a), None)

    on_cpu = on_the_host(matrices)
    peer = jax.jit(of(lambda a: jnp.linalg.eigvals(a).real.max()))
    return Workload(
        of(lambda a: jme.max_eig(a).value),
        matrices,
        lambda: {"grad of jnp.linalg.eigvals": lambda: peer(on_cpu)},
        lambda: dense_elimination(16, len(matrices))._replace(passes=2),
    )


def vaccination_sweep() -> Workload:
    """The young and the old are each vaccinated to between 0 and 1, both included."""
    contacts, young = families.contacts()[0, :8, :8], np.arange(8) < 4

    def next_generation(coverage: dict[str, Any]) -> Any:
        susceptible = 1 - jnp.where(young, coverage["young"], coverage["old"])
        return jnp.kron(susceptible[:, None] * contacts, np.array([[1, 1], [0, 0]]) / 0.11)

    young_and_old = np.reshape(np.meshgrid(*[np.linspace(0, 1, 101)] * 2), (2, -1))
    coverage = dict(zip(("young", "old"), young_and_old, strict=True))

    def matrices() -> np.ndarray:
        return np.asarray(jax.vmap(next_generation)(coverage))

    return Workload(
        lambda coverage: jme.sweep(lambda c: pair(next_generation(c)), coverage),
        coverage,
        lambda: eig_peers(matrices()),
        lambda: dense_elimination(16, 101**2),
        eager=True,
        matrices=matrices,
    )


def long_chain(n: int = 10**6) -> Workload:
    chain = power_chain(n, 2.0)
    peers, least = lambda: _eigh_tridiagonal(chain), lambda: band_elimination(n, 1)
    # The peer gets a rounded diagonal, with entries up to n^2.
    return Workload(pair, chain, peers, least, agreement=1e-15 * n**2)


def many_chains() -> Workload:
    chains = power_chain(1000, np.linspace(1.5, 2.5, 512))
    given = chains.rates.upper, chains.rates.lower, chains.killing
    ours = jax.vmap(lambda rates: pair(models.birth_death(*rates)))
    return Workload(
        ours, given, lambda: _eigh_tridiagonal(chains), lambda: band_elimination(1000, 1, 512)
    )


def single_birth(n: int = 100_000) -> Workload:
    k = np.arange(n)
    back = sp.coo_array((1 / (k[1:] + 1), (k[1:], 0 * k[1:])), (n, n))
    q = back + sp.diags_array([-(k + 1) - back.sum(1), k[1:] * 1.0], offsets=[0, 1])
    return Workload(
        pair,
        models.single_birth(n),
        lambda: eigs_peers(q.tocsc(), sigma=0),
        lambda: by_elimination(3 * n, 3 * n),
    )


def branching(n: int = 3000) -> Workload:
    q = models.branching(n, 1.75)
    return Workload(pair, q, lambda: _dense_peers(q), lambda: by_elimination(n**2 / 2, n**2))


def _dense_peers(q: jme.Generator) -> Peers:
    return eigs_peers(np.asarray(q.to_dense()), sigma=0)


def dense(n: int = 2000) -> Workload:
    a = np.random.default_rng(0).random((n, n))
    # The circular law gives the radius.
    least = by_products(a.nbytes, a.size, (3 * n) ** -0.5)
    return Workload(pair, a, lambda: eigs_peers(a), lambda: least)


def clusters(n: int = 1500) -> Workload:
    """Three dense clusters with weak links and nearly the same killing, so the gap is small."""
    group = 3 * np.arange(n) // n
    rates = np.random.default_rng(0).random((n, n)) * np.where(group == group[:, None], 1, 1e-6)
    q = jme.Generator(rates * np.geomspace(1, 1e3, n)[:, None], 1e-2 + 1e-3 * group)
    return Workload(pair, q, lambda: _dense_peers(q), lambda: dense_elimination(n))


def band(width: int = 32, n: int = 20_000) -> Workload:
    rng, offsets = np.random.default_rng(0), range(1, width + 1)
    upper = sp.diags_array([rng.random(n - k) for k in offsets], offsets=offsets)
    rates = sp.diags_array(rng.uniform(0.5, 2, n)) @ (upper + upper.T)
    killing = 1.0 * (np.arange(n) < width)
    q = rates - sp.diags_array(rates.sum(1) + killing)
    ours = jme.Generator(rates, killing)
    return Workload(pair, ours, lambda: _band_peers(q, width), lambda: band_elimination(n, width))


def graph(n: int = 200_000) -> Workload:
    a = digraph(n)
    least = by_products(12 * a.nnz, a.nnz, (10 / 3) ** 0.5 / 5)
    return Workload(pair, jme.as_matrix(a), lambda: eigs_peers(a), lambda: least)


def wells(side: int, dimensions: int, barrier: float) -> Workload:
    rates, killing = double_well(side, dimensions, barrier)
    q = (rates - sp.diags_array(rates.sum(1) + killing)).tocsc()
    ours = jme.Generator(rates, killing)
    return Workload(pair, ours, lambda: sparse_peers(q, 0), lambda: sparse_elimination(q))


def gaps() -> Workload:
    up = np.linspace(0.5, 1.5, 512)[:, None] * np.ones(999)
    diagonals = -np.pad(up, ((0, 0), (0, 1))) - (np.arange(1000) > 0)

    def ours(up: jax.Array) -> Any:
        result = jme.spectral_gap(models.birth_death(up, 1.0, np.zeros(1000)))
        return result.value, (result.vector, result.lower, result.upper)

    def peer() -> Any:
        second = dict(select="i", select_range=(998, 998))
        pairs = zip(diagonals, np.sqrt(up), strict=True)
        return [-eigh_tridiagonal(d, e, **second)[0][0] for d, e in pairs], None

    peers = {"eigh_tridiagonal": peer}
    return Workload(jax.vmap(ours), up, lambda: peers, lambda: band_elimination(1000, 1, 512))


def dense_gaps() -> Workload:
    matrices = np.random.default_rng(0).random((2000, 16, 16))

    def ours(a: jax.Array) -> Any:
        result = jme.spectral_gap(a)
        return result.value, (result.vector, result.lower, result.upper)

    def peer() -> Any:
        values, vectors = np.linalg.eig(matrices)
        return np.diff(np.sort(values.real))[:, -1], vectors

    peers = {"numpy.linalg.eig": peer}
    return Workload(jax.vmap(ours), matrices, lambda: peers, lambda: dense_elimination(16, 2000))


def damping_ratios() -> Workload:
    matrices = np.random.default_rng(0).random((100, 100, 100))

    def ours(a: jax.Array) -> Any:
        result = jme.leading_eig(a, 2, which="modulus")
        return abs(result.values[0] / result.values[1]), (result.vectors, result.errors)

    def peer() -> Any:
        values, vectors = np.linalg.eig(matrices)
        moduli = np.sort(abs(values))
        return moduli[:, -1] / moduli[:, -2], vectors

    peers = {"numpy.linalg.eig": peer}
    return Workload(jax.vmap(ours), matrices, lambda: peers, lambda: dense_elimination(100, 100))


def reproduction_numbers() -> Workload:
    """Each age group passes through an exposed and an infectious stage."""
    F = np.kron(families.contacts()[:, :4, :4], [[0, 1], [0, 0]])
    V = np.kron(np.diag(np.linspace(1, 2, 4)), [[0.21, 0], [-0.2, 0.11]]) * np.ones_like(F)

    def ours(given: Any) -> Any:
        result = jme.reproduction_number(*given)
        return result.value, (result.vector, result.lower, result.upper)

    def peer() -> Any:
        values, vectors = np.linalg.eig(F @ np.linalg.inv(V))
        return values.real.max(-1), vectors

    peers = {"numpy.linalg.inv, eig": peer}
    return Workload(jax.vmap(ours), (F, V), lambda: peers, lambda: dense_elimination(8, len(F)))


def lifetimes() -> Workload:
    chains = models.five_state(np.geomspace(1e-2, 1e4, 100_000))

    def peers() -> Peers:
        q, ones = np.asarray(chains.to_dense()), np.ones(5)
        on_device, solve = jnp.asarray(q), jax.jit(lambda q: jnp.linalg.solve(-q, ones))
        return {
            "numpy.linalg.solve": lambda: (np.linalg.solve(q, -ones), None),
            "jnp.linalg.solve": lambda: (solve(on_device), None),
        }

    def ours(killing: jax.Array) -> Any:
        return jme.absorption_time(jme.Generator(chains.rates, killing)), None

    return Workload(jax.vmap(ours), chains.killing, peers, lambda: dense_elimination(5, 100_000))


def hypergraph(m: int) -> Workload:
    """The spectral radius of a loose path of m edges, which mixes in about m^2 steps."""
    edges = 2 * np.arange(m)[:, None] + np.arange(3)
    one, other = np.roll(edges, 1, 1), np.roll(edges, 2, 1)

    def f(v: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.zeros_like(v).at[edges].add(v[one] * v[other]))

    def ours(v: jax.Array) -> Any:
        result = jme.nonlinear_eig(f, v)
        return result.value, (result.vector, result.lower, result.upper)

    def steps(v: jax.Array) -> jax.Array:
        v = jax.lax.fori_loop(0, 100, lambda _, v: (v + f(v)) / 2, v)
        return v / v.max()

    def is_wide(v: jax.Array) -> jax.Array:
        ratios = f(v) / v
        return ratios.max() > (1 + 1e-11) * ratios.min()

    @jax.jit
    def averaged(v: jax.Array) -> Any:
        v = jax.lax.while_loop(is_wide, steps, v)
        return (f(v) / v).mean(), v

    start = np.ones(2 * m + 1)
    peers = {"averaged power iteration": lambda: averaged(start)}
    return Workload(ours, start, lambda: peers, lambda: band_elimination(len(start), 2, 1))


WORKLOADS: dict[str, tuple[str, Callable[[], Workload]]] = {
    "populations": (
        "growth rates of 10000 life cycles, 12 stages",
        lambda: batch(families.populations()),
    ),
    "next_generation": (
        "R0 of 10000 SEIR matrices, 16 x 16",
        lambda: batch(families.next_generation()),
    ),
    "vaccination": ("`sweep` of that R0 over 101 x 101 coverages", vaccination_sweep),
    "r0": ("R0 of 10000 models from F and V, 8 x 8", reproduction_numbers),
    "contacts": ("R0 of 10000 contact matrices, 16 x 16", lambda: batch(families.contacts())),
    "contact_gradients": (
        "gradients of 10000 contact matrices",
        lambda: gradients(families.contacts()),
    ),
    "vaccinated": ("the same, 1% with an immune group", lambda: batch(families.vaccinated())),
    "vaccinated_gradients": ("the gradients of those", lambda: gradients(families.vaccinated())),
    "extreme": ("10000 matrices, 0.5% very badly scaled", lambda: batch(families.extreme())),
    "kernels": ("growth rates of 300 kernels, 100 x 100", lambda: batch(families.kernels())),
    "five_state": ("decay rates of 100000 five-state chains", five_state),
    "five_state_arrays": ("the same, as plain arrays", five_state_arrays),
    "sweep": ("the same, by `sweep`", five_state_sweep),
    "lifetimes": ("lifetimes in 100000 five-state chains", lifetimes),
    "dense_gaps": ("gaps of 2000 random matrices, 16 x 16", dense_gaps),
    "damping": ("damping ratios of 100 matrices, 100 x 100", damping_ratios),
    "long_chain": ("birth-death chain, a million states", long_chain),
    "many_chains": ("512 birth-death chains of 1000 states", many_chains),
    "gaps": ("gaps of 512 queues, 1000 states", gaps),
    "single_birth": ("births with catastrophes, 100000 states", single_birth),
    "branching": ("branching process, 3000 states", branching),
    "band": ("chain with jumps of up to 32, 20000 states", band),
    "wells": ("escape from a double well, 300 x 300 grid", lambda: wells(300, 2, 4)),
    "wells_3d": ("escape from a double well, 30 x 30 x 30 grid", lambda: wells(30, 3, 10)),
    "clusters": ("three weakly joined clusters, 1500 states", clusters),
    "dense": ("one random dense matrix, 2000 x 2000", dense),
    "graph": ("random network, 200000 nodes", graph),
    "nonlinear": ("a nonlinear map that mixes slowly, 1001 states", lambda: hypergraph(500)),
    "small_nonlinear": ("the same with 41 states", lambda: hypergraph(20)),
}
