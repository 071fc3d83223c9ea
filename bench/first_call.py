"""The time to a first answer: in a new process, after import, with no cache on disk."""

import argparse
import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import jax
import numpy as np
from common import hardware, print_table, race

import jaxmaxeig as jme

ROOT = Path(__file__).parents[1]
PROGRAM = """
import time
import jax
import numpy as np
import jaxmaxeig as jme
from jaxmaxeig import models

{}
rng = np.random.default_rng(0)
root = lambda a: jme.max_eig(a).value
quick = jme.Auto(rescue=False) if hasattr(jme.Auto, "rescue") else jme.Auto()
quick_root = lambda a: jme.max_eig(a, method=quick).value
rate = lambda b4: jme.decay_rate(models.five_state(b4)).value
started = time.perf_counter()
jax.block_until_ready({})
print(time.perf_counter() - started)
"""
CALLS = {
    "array": ("`max_eig` of a positive 7 x 7 array", "jme.max_eig(rng.random((7, 7)))"),
    "chain": (
        "`decay_rate` of a 200-state `birth_death`",
        "jme.decay_rate(models.birth_death(np.ones(199), np.full(199, 1.1), np.eye(200)[0]))",
    ),
    "sizes": (
        "ten arrays, of sizes 6 to 15",
        "[jme.max_eig(rng.random((n, n))) for n in range(6, 16)]",
    ),
    "grad": ("`jax.grad` of the root of a 7 x 7 array", "jax.grad(root)(rng.random((7, 7)))"),
    "bootstrap": (
        "elasticities of 2000 arrays, 6 x 6",
        "jme.elasticity(rng.random((2000, 6, 6)))",
    ),
    "sweep": (
        "`sweep` of the five-state decay rate",
        "jme.sweep(rate, np.geomspace(1e-2, 1e4, 1000))",
    ),
    "vmap": (
        "`jit(vmap(...))` of the five-state decay rate",
        "jax.jit(jax.vmap(rate))(np.geomspace(1e-2, 1e4, 1000))",
    ),
    "vmap_grad": (
        "`jit(vmap(grad(...)))` over 7 x 7 arrays",
        "jax.jit(jax.vmap(jax.grad(root)))(rng.random((1000, 7, 7)))",
    ),
    "quick": (
        "the same with `Auto(rescue=False)`",
        "jax.jit(jax.vmap(jax.grad(quick_root)))(rng.random((1000, 7, 7)))",
    ),
    "times": ("`absorption_time` of five states", "jme.absorption_time(models.five_state(1.0))"),
    "r0": (
        "`reproduction_number` of 7 x 7 arrays",
        "jme.reproduction_number(rng.random((7, 7)), np.eye(7))",
    ),
    "gap": ("`spectral_gap` of five states", "jme.spectral_gap(models.five_state(1.0))"),
    "gaps": (
        "the gaps of three arrays, of sizes 5 to 7",
        "[jme.spectral_gap(rng.random((n, n))) for n in (5, 6, 7)]",
    ),
    "law": ("the distribution of a gene switch, 22500 states", "law(*toggle)"),
    "patterns": (
        "the distributions of savings at three interest rates",
        "[law(*x) for x in lotteries]",
    ),
    "law_jit": (
        "the distribution of the gene switch under `jit`",
        "jax.jit(lambda rates: law(rates))(jme.as_matrix(toggle[0]))",
    ),
    "rate_jit": (
        "a decay rate of it under `jit`",
        "jax.jit(jme.decay_rate)(jme.Generator(toggle[0], np.eye(1, 22500)[0]))",
    ),
}
# Only the calls that need these wait for SciPy.
CHAINS = f"""
import sys
sys.path.append({str(ROOT / "bench")!r})
import chains

toggle, lotteries = chains.toggle(), [chains.lottery(r) for r in (0.02, 0.03, 0.04)]
law = lambda *chain: jme.quasi_stationary(jme.Generator(*chain))
"""


def seconds(call: str, tree: Path) -> float:
    """The package is imported from `tree`, as that is the working directory."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    setup = CHAINS if re.search("toggle|lotteries", call) else ""
    command = [sys.executable, "-c", PROGRAM.format(setup, call)]
    return float(subprocess.check_output(command, cwd=tree, env=environment))


def extract(commit: str, folder: str) -> Path:
    archive = subprocess.check_output(["git", "archive", commit, "jaxmaxeig"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return Path(folder)


def has_functions(tree: Path, call: str) -> bool:
    exports = (tree / "jaxmaxeig/__init__.py").read_text()
    return all(name in exports for name in re.findall(r"jme\.(\w+)", call))


def row(name: str, trees: list[Path], rounds: int) -> list[str]:
    title, call = CALLS[name]
    able = [tree for tree in trees if has_functions(tree, call)]
    turns = [[seconds(call, tree) for tree in able] for _ in range(rounds)]
    ours, *others = map(min, zip(*turns, strict=True))
    compared = (cell for t in others for cell in (f"{t:.2f} s", f"**{t / ours:.1f}x**"))
    return [title, f"{ours:.2g} s", *compared]


def warm_calls() -> str:
    array, whole = np.random.default_rng(0).random((7, 7)), jax.jit(jme.max_eig)
    jax.block_until_ready((jme.max_eig(array), whole(array)))
    times = race(lambda: jme.max_eig(array), lambda: whole(array), rounds=2000, pause=0)
    plain, jitted = (f"{seconds * 1e6:.0f} microseconds" for seconds, _ in times)
    return f"A warm call on the 7 x 7 array takes {plain}, and {jitted} under jit."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(CALLS)}")
    parser.add_argument("--against", metavar="COMMIT", help="a commit to compare with")
    parser.add_argument("--rounds", type=int, default=3, help="the best of so many is shown")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(CALLS):
        parser.error(f"unknown calls: {', '.join(unknown)}")
    header, trees = ["first call", "time"], [ROOT]
    with tempfile.TemporaryDirectory() as other:
        if commit := arguments.against:
            header, trees = [*header, f"at {commit}", "ratio"], [ROOT, extract(commit, other)]
        print_table(header, (row(x, trees, arguments.rounds) for x in arguments.names or CALLS))
    print(f"\n{warm_calls()}\n{hardware()}")


if __name__ == "__main__":
    main()
