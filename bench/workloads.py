"""Each workload gives our function, its argument, and the peers that compute the same."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from common import digraph, double_well, path, power_chain
from scipy.linalg import eigh_tridiagonal
from scipy.sparse.linalg import eigs

import jaxmaxeig as jme
from jaxmaxeig import models

Peers = dict[str, Callable[[], Any]]


class Workload(NamedTuple):
    """`peers` is called after our own run, so that their memory is not counted as ours."""

    ours: Callable[[Any], Any]
    argument: Any
    peers: Callable[[], Peers]


def pair(matrix: Any) -> tuple[jax.Array, jax.Array]:
    result = jme.max_eig(matrix)
    return result.value, result.vector


def eig_peers(matrices: Any) -> Peers:
    def top(values: Any, vectors: Any) -> Any:
        return values.real.max(-1), vectors

    on_device, jitted = jnp.asarray(matrices), jax.jit(lambda a: top(*jnp.linalg.eig(a)))
    return {
        "jnp.linalg.eig": lambda: jitted(on_device),
        "numpy.linalg.eig": lambda: top(*np.linalg.eig(np.asarray(matrices))),
    }


def eigs_peers(matrix: Any, **keywords: Any) -> Peers:
    def run(ncv: int) -> Any:
        values, vectors = eigs(
            matrix, 1, v0=np.ones(matrix.shape[0]), tol=1e-12, ncv=ncv, **keywords
        )
        return values[0].real, vectors

    return {f"eigs, ncv = {ncv}": lambda ncv=ncv: run(ncv) for ncv in (8, 20)}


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


def five_state() -> Workload:
    b4 = np.geomspace(1e-2, 1e4, 100_000)
    return Workload(
        jax.vmap(lambda b4: pair(models.five_state(b4))),
        b4,
        lambda: eig_peers(models.five_state(b4).to_dense()),
    )


def five_state_arrays() -> Workload:
    matrices = models.five_state(np.geomspace(1e-2, 1e4, 100_000)).to_dense()
    return Workload(jax.vmap(pair), matrices, lambda: eig_peers(matrices))


def _contacts() -> np.ndarray:
    """Made up: most contacts are within an age group, and some a generation apart."""
    apart = abs(np.arange(16) - np.arange(16)[:, None])
    contacts = 0.1 + 4 * np.exp(-apart) + np.exp(-((apart - 6) ** 2) / 2)
    return np.random.default_rng(0).uniform(0.2, 1, (10_000, 16, 1)) * contacts


def contacts() -> Workload:
    matrices = _contacts()
    return Workload(jax.vmap(pair), matrices, lambda: eig_peers(matrices))


def contact_gradients() -> Workload:
    def gradients(root: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return lambda a: (jax.vmap(jax.grad(root))(a), None)

    matrices = jnp.asarray(_contacts())
    peer = jax.jit(gradients(lambda a: jnp.linalg.eigvals(a).real.max()))
    return Workload(
        gradients(lambda a: jme.max_eig(a).value),
        matrices,
        lambda: {"grad of jnp.linalg.eigvals": lambda: peer(matrices)},
    )


def long_chain(n: int = 10**6) -> Workload:
    chain = power_chain(n, 2.0)
    return Workload(pair, chain, lambda: _eigh_tridiagonal(chain))


def many_chains() -> Workload:
    chains = power_chain(1000, np.linspace(1.5, 2.5, 512))
    given = chains.rates.upper, chains.rates.lower, chains.killing
    ours = jax.vmap(lambda rates: pair(models.birth_death(*rates)))
    return Workload(ours, given, lambda: _eigh_tridiagonal(chains))


def single_birth(n: int = 100_000) -> Workload:
    k = np.arange(n)
    back = sp.coo_array((1 / (k[1:] + 1), (k[1:], 0 * k[1:])), (n, n))
    q = back + sp.diags_array([-(k + 1) - back.sum(1), k[1:] * 1.0], offsets=[0, 1])
    return Workload(pair, models.single_birth(n), lambda: eigs_peers(q.tocsc(), sigma=0))


def branching() -> Workload:
    q = models.branching(3000, 1.75)
    return Workload(pair, q, lambda: eigs_peers(np.asarray(q.to_dense()), sigma=0))


def dense() -> Workload:
    a = np.random.default_rng(0).random((2000, 2000))
    return Workload(pair, a, lambda: eigs_peers(a))


def graph() -> Workload:
    a = digraph(200_000)
    return Workload(pair, jme.as_matrix(a), lambda: eigs_peers(a))


def grid() -> Workload:
    rates = sp.kronsum(path(300), path(300)).tocsr()
    q = rates - 4 * sp.eye_array(300**2)
    return Workload(
        pair, jme.Generator(rates, 4 - rates.sum(1)), lambda: eigs_peers(q.tocsc(), sigma=0)
    )


def wells(side: int, dimensions: int, barrier: float) -> Workload:
    rates, killing = double_well(side, dimensions, barrier)
    q = rates - sp.diags_array(rates.sum(1) + killing)
    return Workload(pair, jme.Generator(rates, killing), lambda: eigs_peers(q.tocsc(), sigma=0))


WORKLOADS: dict[str, tuple[str, Callable[[], Workload]]] = {
    "five_state": ("100000 five-state generators", five_state),
    "five_state_arrays": ("the same, as plain arrays", five_state_arrays),
    "contacts": ("10000 contact matrices, 16 x 16", contacts),
    "contact_gradients": ("their gradients", contact_gradients),
    "long_chain": ("tridiagonal, rates k^2, n = 10^6", long_chain),
    "many_chains": ("512 tridiagonals, n = 1000", many_chains),
    "single_birth": ("single_birth(100000)", single_birth),
    "branching": ("branching(3000, 1.75)", branching),
    "dense": ("dense random positive, n = 2000", dense),
    "graph": ("random digraph, 200000 nodes", graph),
    "grid": ("killed walk, 300 x 300 grid", grid),
    "wells": ("double well, 300 x 300 grid", lambda: wells(300, 2, 4)),
    "wells_3d": ("double well, 30 x 30 x 30 grid", lambda: wells(30, 3, 10)),
}
