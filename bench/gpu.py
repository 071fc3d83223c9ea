"""Compile for an H100 with no GPU, print what each program must do at the least, and hold it to its
budget. Nothing runs. The exit status is 1 if a program fails, raises an alarm, or is over budget.

It needs `pip install "jax[cuda13-local]" nvidia-cuda-nvcc`, or `jax[tpu]` for `--tpu`. The programs
that call `eig` also need `nvidia-cusolver`, as JAX asks for its version.
"""

import argparse
import os
import socket
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

os.environ.update(JAX_PLATFORMS="cpu", JAXMAXEIG_PLATFORM="gpu")

import census
import jax
import jax.numpy as jnp
import numpy as np
from common import double_well, isolated, power_chain, print_table
from jax.experimental import topologies
from workloads import WORKLOADS, band, graph, pair

import jaxmaxeig as jme
from jaxmaxeig import models

HEADER = ["program", "launches", "host waits", "written", "working memory", "compile", "verdict"]
Call = tuple[Callable[[Any], Any], Any]


class Program(NamedTuple):
    """`budget` has the most `launches`, and bytes `written` or of `memory`."""

    title: str
    call: Callable[[], Call]
    budget: dict[str, float] | None = None


def zeros(*shape: int) -> Any:
    """Only the shape is read."""
    return np.broadcast_to(0.0, shape)


def five_state(count: int) -> Call:
    return jax.vmap(lambda b4: pair(models.five_state(b4))), zeros(count)


def chains(count: int, n: int) -> Call:
    rates = zeros(count, n - 1), zeros(count, n - 1), zeros(count, n)
    return jax.vmap(lambda rates: pair(models.birth_death(*rates))), rates


def operators(count: int, n: int) -> Call:
    def product(v: jax.Array, weights: jax.Array) -> jax.Array:
        return weights * jnp.roll(v, 1) + jnp.roll(v, -1)

    return jax.vmap(lambda weights: pair(jme.Operator(product, n, weights))), zeros(count, n)


def shared_kernel(count: int, n: int) -> Call:
    def roots(given: Any) -> Any:
        kernel, survival = given
        return jax.vmap(lambda s: pair(jme.Operator(lambda v: kernel @ (s * v), n)))(survival)

    return roots, (zeros(n, n), zeros(count, n))


def grid(side: int) -> jme.Generator:
    return jme.Generator(*double_well(side, 2, 4))


def gradient(f: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return jax.grad(lambda x: (f(x) ** 2).sum())


def of_workload(name: str) -> Call:
    return WORKLOADS[name][1]()[:2]


def r0(given: Any) -> jax.Array:
    return jme.reproduction_number(*given).value


def committor(Q: Any) -> jax.Array:
    states = np.arange(Q.shape[-1])
    return jme.hitting_probability(Q, states == 0, states != states[-1])


BUDGETS = {
    "five_state_1e7": ("10^7 five-state generators", dict(launches=5000, memory=2e9)),
    "chains_16384": ("16384 chains of 1000 states", dict(memory=2.5e9)),
    "long_chain": ("one chain of 10^6 states", dict(launches=700, written=1.3e9)),
    "branching": ("branching(3000, 1.75)", dict(launches=3000)),
    "clusters": ("a dense `Generator` of 1500 states", dict(launches=3500)),
    "wells": ("double well, 300 x 300 grid", dict(launches=6000)),
    "operators": ("1000 `Operator`s of 1000 states", dict(launches=1000)),
    "shared_kernel": ("the same, sharing a dense kernel", dict(launches=1000, memory=2e9)),
}
CALLS: dict[str, Callable[[], Call]] = {
    "five_state_1e7": lambda: five_state(10**7),
    "chains_16384": lambda: chains(16384, 1000),
    "operators": lambda: operators(1000, 1000),
    "shared_kernel": lambda: shared_kernel(1000, 1000),
}
# These workloads compile the same programs as others.
REPEATS = (
    "sweep",
    "vaccination",
    "vaccinated",
    "vaccinated_gradients",
    "next_generation",
    "extreme",
    "small_nonlinear",
)
QUESTIONS: dict[str, Program] = {
    "law": Program(
        "the distribution on a 100 x 100 grid", lambda: (jme.quasi_stationary, grid(100))
    ),
    "committor": Program("a committor there", lambda: (committor, grid(100))),
    "timescales": Program(
        "five timescales there", lambda: (lambda Q: jme.timescales(Q, 5), grid(100))
    ),
    "leading_eig": Program(
        "three eigenvalues of 2000 matrices, 16 x 16",
        lambda: (lambda a: jme.leading_eig(a, 3), zeros(2000, 16, 16)),
    ),
    "law_gradients": Program(
        "gradients of the distributions of 512 chains, n = 1000",
        lambda: (gradient(jme.quasi_stationary), power_chain(1000, np.linspace(1.5, 2.5, 512))),
    ),
    "committor_gradient": Program(
        "the gradient of a committor on the grid", lambda: (gradient(committor), grid(100))
    ),
    "r0_gradients": Program(
        "gradients of R0 in 10000 models, 8 x 8",
        lambda: (gradient(r0), (zeros(10000, 8, 8),) * 2),
    ),
    "timescale_gradients": Program(
        "gradients of a timescale of 2000 matrices, 16 x 16",
        lambda: (gradient(lambda a: jme.timescales(a, 1)), zeros(2000, 16, 16)),
    ),
}
FORMS: dict[str, Program] = {
    "five_state": Program("100000 five-state generators", lambda: five_state(10**5)),
    "dense": Program("a dense array, n = 1000", lambda: (pair, zeros(1000, 1000))),
    "long_chain": Program("one chain of 10^6 states", lambda: (pair, power_chain(10**6, 2.0))),
    "many_chains": Program("512 chains of 1000 states", lambda: chains(512, 1000)),
    "band": Program("band, n = 20000, half-width 4", lambda: band(4)[:2]),
    "single_birth": Program("single_birth(100000)", lambda: (pair, models.single_birth(10**5))),
    "branching": Program("branching(1000, 1.75)", lambda: (pair, models.branching(1000, 1.75))),
    "wells": Program("double well, 100 x 100 grid", lambda: (pair, grid(100))),
    "graph": Program("random digraph, 20000 nodes", lambda: graph(20_000)[:2]),
    "operators": Program("100 `Operator`s of 1000 states", lambda: operators(100, 1000)),
}


def for_an_h100() -> dict[str, Program]:
    titles = {name: title for name, (title, _) in WORKLOADS.items() if name not in REPEATS}
    rows = BUDGETS | {name: (title, None) for name, title in titles.items() if name not in BUDGETS}
    return {
        name: Program(title, CALLS.get(name, lambda name=name: of_workload(name)), budget)
        for name, (title, budget) in rows.items()
    } | QUESTIONS


def tpu() -> Any:
    # Its library would look for a cloud's metadata server.
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        raise RuntimeError("run this with no network, under `unshare --net`")
    os.environ.update(
        TPU_SKIP_MDS_QUERY="1", TPU_ACCELERATOR_TYPE="v5litepod-4", TPU_WORKER_HOSTNAMES="localhost"
    )
    return topologies.get_topology_desc("v5e:2x2", platform="tpu").devices[0]


def measured(name: str, for_tpu: bool) -> list[str]:
    """It takes over the standard error of its process, where XLA raises its alarms."""
    device, program = (tpu(), FORMS[name]) if for_tpu else (census.h100(), for_an_h100()[name])
    f, argument = program.call()
    if for_tpu:
        argument = jax.tree.map(lambda x: x.astype(np.float32), argument)
    with tempfile.TemporaryFile() as log:
        os.dup2(log.fileno(), 2)
        executable, seconds = census.compiled_for(device, f, argument)
        log.seek(0)
        faults = ["an alarm about constant folding"] * (b"Constant folding" in log.read())
    found = census.floors(executable.as_text())
    found["memory"] = executable.memory_analysis().temp_size_in_bytes
    faults += [
        f"{k} over {most:g}" for k, most in (program.budget or {}).items() if found[k] > most
    ]
    counts = [str(found["launches"]), str(found["waits"]), f"{found['written'] / 1e9:.2f} GB"]
    costs = f"{found['memory'] / 1e9:.2f} GB", f"{seconds:.0f} s"
    verdict = f"**{', '.join(faults)}**" if faults else "ok"
    return [program.title, *([""] * 3 if for_tpu else counts), *costs, verdict]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="by default, all")
    parser.add_argument("--tpu", action="store_true", help="every form in float32, for a TPU v5e")
    parser.add_argument("--jobs", type=int, default=1, help="how many to compile at once")
    given = parser.parse_args()
    programs = FORMS if given.tpu else for_an_h100()
    if unknown := set(given.names) - programs.keys():
        parser.error(f"unknown: {' '.join(unknown)}; choose from {' '.join(programs)}")
    verdicts = []

    def row(name: str) -> list[str]:
        try:
            cells = isolated(measured, name, given.tpu)
        except Exception as error:
            cells = [programs[name].title, *[""] * 5, f"**FAILED**: {error!r:.300}"]
        verdicts.append(cells[-1])
        return cells

    with ThreadPoolExecutor(given.jobs) as pool:
        print_table(HEADER, pool.map(row, given.names or programs))
    print(f"\nJAX {jax.__version__}")
    return int(set(verdicts) != {"ok"})


if __name__ == "__main__":
    sys.exit(main())
