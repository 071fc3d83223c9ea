"""Several CPU devices in one process, and two processes."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = [sys.executable, str(Path(__file__).parents[1] / "on_devices.py")]
# gloo listens on every interface, so the processes get a network that has only loopback.
ISOLATED = ["unshare", "--user", "--map-root-user", "--net", "--uts", "sh", "-c"]
LOOPBACK_UP = (
    "import fcntl, socket, struct; socket.sethostname('localhost'); "
    "fcntl.ioctl(socket.socket(), 0x8914, struct.pack('16sH22x', b'lo', 1))"
)
SLOWER = [
    "placed",
    "default_device",
    "large_batch one",
    "large_batch Auto",
    "sharded Auto",
    "sharded_states",
    "sharded_sparse",
    "other_questions Explicit",
    "nonlinear Explicit",
    "environments Explicit",
    "closed_over map",
    "closed_over operator",
]


def run(command):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_DISABLE_MOST_OPTIMIZATIONS": "true"}
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)


@pytest.mark.parametrize(
    "program",
    [
        "sweep",
        "large_batch Explicit",
        "sharded Explicit",
        "other_questions Auto",
        "nonlinear Auto",
        "environments Manual",
        "closed_over_within_shard_map map",
        "closed_over_within_shard_map operator",
        "within_shard_map",
        "under_set_mesh",
        *(pytest.param(program, marks=pytest.mark.slow) for program in SLOWER),
    ],
)
@pytest.mark.medium
def test_several_devices(program):
    done = run(PROGRAM + program.split())
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_idle_devices_cost_no_memory():
    one, eight = (int(run([*PROGRAM, "workspace", devices]).stdout) for devices in "18")
    assert eight == one


@pytest.mark.medium
def test_vmap_keeps_explicit_shardings():
    done = run([*PROGRAM, "shardings_trace"])
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_two_processes():
    up, host = shlex.join([sys.executable, "-c", LOOPBACK_UP]), shlex.join([*PROGRAM, "host"])
    if run(["sh", "-c", shlex.join([*ISOLATED, up])]).returncode:
        pytest.skip("this system cannot make a network namespace")
    done = run([*ISOLATED, f"{up} && {{ {host} 1 & {host} 0 && wait $!; }}"])
    assert done.returncode == 0, done.stderr
