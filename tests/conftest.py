import inspect
import os
from pathlib import Path
from unittest import mock

import jax
import pytest

from jaxmaxeig._programs import on_host

os.environ.setdefault("MPLBACKEND", "Agg")
# By default the first worker would take most of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def pytest_collection_modifyitems(items):
    """The longest file starts first, so that the workers end together."""
    items.sort(key=lambda item: item.path.name != "test_contract.py")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """As a hook this runs before a module's fixtures, so that they get the test's settings too."""
    # XLA's optimisations are slow to compile, so only marked tests wait for them.
    quickly = not any(map(item.get_closest_marker, ["optimised", "docs"]))
    jax.config.update("jax_disable_most_optimizations", quickly)
    # The docs' examples run as a reader would run them, and all else in JAX's strict modes.
    strict = not item.get_closest_marker("docs")
    jax.config.update("jax_numpy_rank_promotion", "raise" if strict else "allow")
    jax.config.update("jax_numpy_dtype_promotion", "strict" if strict else "standard")


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    """A test for which NumPy has solved anything runs again with XLA alone, unless it is marked."""
    test = pyfuncitem.obj
    with mock.patch.object(on_host, "_solved", wraps=on_host._solved) as by_numpy:
        outcome = yield
    if by_numpy.called and not any(map(pyfuncitem.get_closest_marker, ["once", "docs"])):
        names = inspect.signature(test).parameters.keys() & pyfuncitem.funcargs.keys()
        with mock.patch.object(on_host, "WORK", 0):
            test(**{name: pyfuncitem.funcargs[name] for name in names})
    return outcome


@pytest.fixture
def by_xla(monkeypatch):
    """Small dense input is compiled too."""
    monkeypatch.setattr(on_host, "WORK", 0)


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Each compiled kernel is mapped into memory, and Linux allows a process 65530 mappings."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 30_000:
        jax.clear_caches()


@pytest.fixture(scope="module")
def as_an_accelerator():
    """Its algorithms, from here to the end of the module."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXMAXEIG_PLATFORM", "gpu")
        jax.clear_caches()
        yield
    jax.clear_caches()
