"""The chains of chains.py, outside `jit`, beside what an expert would do with SciPy."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import chains
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from common import contest, double_well, hardware, isolated, print_table, timed
from scipy.sparse.linalg import LinearOperator, eigs, gmres, splu
from workloads import Peers, eigs_peers

import jaxmaxeig as jme

Job = tuple[Callable[[], Any], Peers]


def q_matrix(rates: Any, killing: np.ndarray) -> Any:
    return rates - sp.diags_array(rates.sum(1) + killing)


def law(build: Callable[[], chains.Chain]) -> Job:
    """The answers that are compared are the probabilities of the likeliest state."""
    chain, transposed = jme.Generator(*(given := build())), q_matrix(*given).T.tocsc()

    def peer(solve: Callable[[], Any]) -> Any:
        vector = solve()[1].real
        return (vector / vector.sum()).max(), None

    peers = eigs_peers(transposed, sigma=1e-9)
    return (
        lambda: (np.asarray(jme.quasi_stationary(chain)).max(), None),
        {name: functools.partial(peer, solve) for name, solve in peers.items()},
    )


def slope(step: float = 1e-5) -> Job:
    """The mean count of one protein, and its derivative by the rates at which both are made."""
    rates = chains.toggle()[0].tocoo()
    n, made = rates.shape[0], rates.col > rates.row
    pattern, counts = jme.Sparse(rates.data, *rates.coords, n), np.arange(n) // n**0.5

    def mean(t: jax.Array) -> jax.Array:
        chain = jme.Generator(pattern.with_values(rates.data * jnp.exp(t * made)))
        return jme.quasi_stationary(chain) @ counts

    def peer_mean(t: float) -> float:
        moved = sp.csr_array((rates.data * np.exp(t * made), rates.coords))
        solve = eigs_peers(q_matrix(moved, np.zeros(n)).T.tocsc(), sigma=1e-9)["eigs, ncv = 8"]
        vector = solve()[1].real.ravel()
        return vector @ counts / vector.sum()

    def differences() -> Any:
        return (peer_mean(step) - peer_mean(-step)) / (2 * step), peer_mean(0)

    return lambda: jax.value_and_grad(mean)(0.0)[::-1], {"eigs, ncv = 8": differences}


def drift() -> Job:
    """`eigs` is wrong under the drift, so it is timed without one, and given the true rate."""
    chain, level = jme.Generator(*chains.drift()), q_matrix(*chains.drift(down=1.0)).tocsc()
    diagonal, off = np.append(np.full(149, 1001.0), 1000), np.full(149, 1000**0.5)
    true = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(off, -1))[0]
    peers = eigs_peers(level, sigma=0)
    return (
        lambda: (jme.decay_rate(chain).value, None),
        {name: lambda solve=solve: (true, solve()) for name, solve in peers.items()},
    )


def cumulants() -> Job:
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
    return lambda: jme.sweep(member, tilts), peers


def lifetimes() -> Job:
    chain, minus_q = jme.Generator(*(given := chains.cells())), -q_matrix(*given)
    return (
        lambda: (jme.absorption_time(chain), None),
        {"gmres": lambda: gmres(minus_q, np.ones(chain.n), rtol=1e-12)},
    )


def r0() -> Job:
    rates, killing = chains.cells()
    F = sp.diags_array(np.random.default_rng(0).random(len(killing)))
    V = -q_matrix(rates, killing + 0.2)
    K = LinearOperator(F.shape, lambda x: F @ gmres(V, x, rtol=1e-12)[0], dtype=float)
    peers = {f"{name}, with gmres": solve for name, solve in eigs_peers(K).items()}
    return lambda: (jme.reproduction_number(F, V).value, None), peers


def timescales(build: Callable[[], chains.Chain], minimum_degree: bool = False) -> Job:
    """SuperLU can be made to keep the diagonal as its pivots, in an order that fills in less."""
    chain, q = jme.Generator(*(given := build())), q_matrix(*given).tocsc()

    def peer(ncv: int) -> Any:
        inverse, shift = None, 1e-6
        if minimum_degree:
            shifted = q - shift * sp.eye_array(chain.n, format="csc")
            factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0)
            inverse = LinearOperator(q.shape, factors.solve, dtype=float)
        keywords = dict(sigma=shift, OPinv=inverse, ncv=ncv, tol=1e-10, return_eigenvectors=False)
        rates = np.sort(-eigs(q, 6, **keywords).real)
        return 1 / (rates[1:] - rates[0]), None

    name = "eigs, ncv = {}" + ", with splu" * minimum_degree
    peers = {name.format(ncv): functools.partial(peer, ncv) for ncv in (14, 20)}
    return lambda: (jme.timescales(chain, 5), None), peers


def well() -> chains.Chain:
    """In the grid's own order, which suits SuperLU best."""
    order = np.random.default_rng(0).permutation(150**2).argsort()
    return double_well(150, 2, 5)[0][order][:, order], np.zeros(150**2)


def fates() -> Job:
    rates, killing = chains.cells()
    targets = np.arange(len(killing)) // 30 == np.arange(3)[:, None]
    chain, mask = jme.Generator(rates, killing), ~targets.any(0)
    minus_q, sources = -q_matrix(rates, killing)[mask][:, mask], targets @ rates[mask].T
    return (
        lambda: (np.asarray(jme.hitting_probability(chain, targets, mask))[:, mask], None),
        {"gmres": lambda: ([gmres(minus_q, b, rtol=1e-12)[0] for b in sources], None)},
    )


JOBS: dict[str, tuple[str, Callable[[], Job]]] = {
    "toggle": ("law of two genes, 22500 states", lambda: law(chains.toggle)),
    "tandem": ("law of two queues in a row, 40000", lambda: law(chains.tandem)),
    "wealth": ("law of savings in continuous time, 30000", lambda: law(chains.wealth)),
    "sirs": ("law of an epidemic that dies out, 31375", lambda: law(chains.sirs)),
    "lottery": ("law of savings in discrete time, 10000", lambda: law(chains.lottery)),
    "strains": ("law of two strains that die out, 7380", lambda: law(chains.strains)),
    "slope": ("a mean of the two genes, with its derivative", slope),
    "drift": ("decay rate under a strong drift, 22500", drift),
    "exclusion": ("21 tilts of an exclusion process, with two derivatives, 4096", cumulants),
    "lifetimes": ("lifetimes on a graph of nearest neighbours, 10000", lifetimes),
    "r0": ("R0 on that graph", r0),
    "fates": ("the chances of three fates on that graph", fates),
    "timescales": ("five timescales of a double well, 150 x 150", lambda: timescales(well)),
    "ordered": ("the same, beside a tuned SuperLU", lambda: timescales(well, True)),
    "switching": ("five timescales of the two genes", lambda: timescales(chains.toggle)),
}


def row(name: str) -> list[str]:
    title, build = JOBS[name]
    ours, peers = build()
    first, result = timed(ours)[0], contest(ours, peers)
    return [title, *result.cells(), f"{first:.1f} s", f"{result.difference:.0e}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(JOBS)}")
    names = parser.parse_args().names or JOBS
    if unknown := set(names) - set(JOBS):
        parser.error(f"unknown jobs: {', '.join(unknown)}")
    header = ["job", "fastest peer", "peer", "ours", "ratio", "first call", "difference"]
    print_table(header, (isolated(row, name) for name in names))
    print(f"\n{hardware()}")


if __name__ == "__main__":
    main()
