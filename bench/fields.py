"""The chains of chains.py, outside `jit`, beside what an expert would do with SciPy."""

import functools
from collections.abc import Callable
from typing import Any

import chains
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from common import double_well
from scipy.sparse.linalg import LinearOperator, eigs, gmres
from workloads import Peers, Workload, eigs_peers, sparse_peers, tuned_inverse

import jaxmaxeig as jme


def job(ours: Callable[[], Any], peers: Peers) -> Workload:
    return Workload(lambda _: ours(), None, lambda: peers, eager=True)


def q_matrix(rates: Any, killing: np.ndarray) -> Any:
    return rates - sp.diags_array(rates.sum(1) + killing)


def law(build: Callable[[], chains.Chain]) -> Workload:
    """The answers that are compared are the probabilities of the likeliest state."""
    chain, transposed = jme.Generator(*(given := build())), q_matrix(*given).T.tocsc()

    def peer(solve: Callable[[], Any]) -> Any:
        vector = solve()[1].real
        return (vector / vector.sum()).max(), None

    peers = sparse_peers(transposed, 1e-9)
    return job(
        lambda: (np.asarray(jme.quasi_stationary(chain)).max(), None),
        {name: functools.partial(peer, solve) for name, solve in peers.items()},
    )


def slope(step: float = 1e-5, peer: str = "eigs, ncv = 8, with splu") -> Workload:
    """The mean count of one protein, and its derivative by the rates at which both are made."""
    rates = chains.toggle()[0].tocoo()
    n, made = rates.shape[0], rates.col > rates.row
    pattern, counts = jme.Sparse(rates.data, *rates.coords, n), np.arange(n) // n**0.5

    def mean(t: jax.Array) -> jax.Array:
        chain = jme.Generator(pattern.with_values(rates.data * jnp.exp(t * made)))
        return jme.quasi_stationary(chain) @ counts

    def peer_mean(t: float) -> float:
        moved = sp.csr_array((rates.data * np.exp(t * made), rates.coords))
        solve = sparse_peers(q_matrix(moved, np.zeros(n)).T.tocsc(), 1e-9)[peer]
        vector = solve()[1].real.ravel()
        return vector @ counts / vector.sum()

    def differences() -> Any:
        return (peer_mean(step) - peer_mean(-step)) / (2 * step), peer_mean(0)

    return job(lambda: jax.value_and_grad(mean)(0.0)[::-1], {peer: differences})


def drift() -> Workload:
    """`eigs` is wrong under the drift, so it is timed without one, and given the true rate."""
    chain, level = jme.Generator(*chains.drift()), q_matrix(*chains.drift(down=1.0)).tocsc()
    diagonal, off = np.append(np.full(149, 1001.0), 1000), np.full(149, 1000**0.5)
    true = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(off, -1))[0]
    peers = sparse_peers(level, 0)
    return job(
        lambda: (jme.decay_rate(chain).value, None),
        {name: lambda solve=solve: (true, solve()) for name, solve in peers.items()},
    )


def cumulants() -> Workload:
    """The root of the tilted generator, and two derivatives. The second ones are compared."""
    (rates, current), tilts = chains.exclusion(), np.linspace(-0.2, 0.2, 21)
    out, states = rates.sum(1), np.arange(rates.shape[0])
    places = np.append(rates.row, states), np.append(rates.col, states)
    pattern = jme.Sparse(np.append(rates.data, -out), *places, len(states))

    def root(tilt: jax.Array) -> jax.Array:
        values = jnp.append(rates.data * jnp.exp(tilt * current), -out)
        return jme.max_eig(pattern.with_values(values)).value

    def member(tilt: jax.Array) -> Any:
        both, (_, second) = jax.jvp(jax.value_and_grad(root), (tilt,), (jnp.ones_like(tilt),))
        return second, both

    def differences(ncv: int, step: float = 1e-4) -> Any:
        def peer_root(tilt: float) -> float:
            a = sp.csr_array((np.append(rates.data * np.exp(tilt * current), -out), places))
            return eigs(a, 1, which="LR", v0=np.ones(len(out)), tol=1e-12, ncv=ncv)[0][0].real

        roots = np.array([[peer_root(t + k * step) for k in (-1, 0, 1)] for t in tilts])
        return roots @ [1, -2, 1] / step**2, roots

    peers = {f"eigs, ncv = {ncv}": functools.partial(differences, ncv) for ncv in (8, 20)}
    return job(lambda: jme.sweep(member, tilts), peers)


def lifetimes() -> Workload:
    chain, minus_q = jme.Generator(*(given := chains.cells())), -q_matrix(*given)
    return job(
        lambda: (jme.absorption_time(chain), None),
        {"gmres": lambda: gmres(minus_q, np.ones(chain.n), rtol=1e-12)},
    )


def r0() -> Workload:
    rates, killing = chains.cells()
    F = sp.diags_array(np.random.default_rng(0).random(len(killing)))
    V = -q_matrix(rates, killing + 0.2)
    K = LinearOperator(F.shape, lambda x: F @ gmres(V, x, rtol=1e-12)[0], dtype=float)
    peers = {f"{name}, with gmres": solve for name, solve in eigs_peers(K).items()}
    return job(lambda: (jme.reproduction_number(F, V).value, None), peers)


def timescales(build: Callable[[], chains.Chain], shift: float = 1e-6) -> Workload:
    chain, q = jme.Generator(*(given := build())), q_matrix(*given).tocsc()

    def peer(ncv: int) -> Any:
        inverted = dict(sigma=shift, OPinv=tuned_inverse(q, shift))
        values = eigs(q, 6, ncv=ncv, tol=1e-10, return_eigenvectors=False, **inverted)
        rates = np.sort(-values.real)
        return 1 / (rates[1:] - rates[0]), None

    peers = {f"eigs, ncv = {ncv}, with splu": functools.partial(peer, ncv) for ncv in (14, 20)}
    return job(lambda: (jme.timescales(chain, 5), None), peers)


def well() -> chains.Chain:
    """In the grid's own order, which suits SuperLU best."""
    order = np.random.default_rng(0).permutation(150**2).argsort()
    return double_well(150, 2, 5)[0][order][:, order], np.zeros(150**2)


def fates() -> Workload:
    rates, killing = chains.cells()
    targets = np.arange(len(killing)) // 30 == np.arange(3)[:, None]
    chain, mask = jme.Generator(rates, killing), ~targets.any(0)
    minus_q, sources = -q_matrix(rates, killing)[mask][:, mask], targets @ rates[mask].T
    return job(
        lambda: (np.asarray(jme.hitting_probability(chain, targets, mask))[:, mask], None),
        {"gmres": lambda: ([gmres(minus_q, b, rtol=1e-12)[0] for b in sources], None)},
    )


JOBS: dict[str, tuple[str, Callable[[], Workload]]] = {
    "toggle": ("steady state of a gene switch, 22500 states", lambda: law(chains.toggle)),
    "slope": ("a mean of it, with its derivative", slope),
    "tandem": ("distribution of two queues in a row, 40000", lambda: law(chains.tandem)),
    "wealth": ("distribution of savings in continuous time, 30000", lambda: law(chains.wealth)),
    "lottery": ("distribution of savings in discrete time, 10000", lambda: law(chains.lottery)),
    "sirs": ("distribution of an epidemic that dies out, 31375", lambda: law(chains.sirs)),
    "strains": ("distribution of two strains that die out, 7380", lambda: law(chains.strains)),
    "drift": ("decay rate under a strong drift, 22500 states", drift),
    "exclusion": ("two cumulants of a current at 21 tilts, 4096", cumulants),
    "cell_lifetimes": ("lifetimes on a graph of neighbours, 10000", lifetimes),
    "cell_r0": ("R0 on that graph", r0),
    "fates": ("the chances of three fates on that graph", fates),
    "timescales": ("five timescales of a double well, 22500 states", lambda: timescales(well)),
    "switching": ("five timescales of the gene switch", lambda: timescales(chains.toggle)),
}
