"""The command for whoever has a GPU, run here on whatever JAX finds."""

import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxmaxeig as jme

BENCH = Path(__file__).parents[1] / "bench"


@pytest.fixture
def device(monkeypatch):
    monkeypatch.syspath_prepend(BENCH)
    module = importlib.import_module("device")
    monkeypatch.setattr(module, "isolated", lambda f: f())
    return module


def test_a_wrong_answer_and_a_crash_are_reported_and_stop_no_other_row(device, monkeypatch, capsys):
    def crash():
        raise MemoryError("out of\nmemory | on the device")

    errors = {"far": lambda: 1e-9, "unknown": lambda: np.nan, "crash": crash, "tiny": lambda: 1e-14}
    monkeypatch.setattr(device, "CHECKS", [device.Check(*x) for x in errors.items()])
    assert device.main(["--checks"]) == 1
    lines = capsys.readouterr().out.splitlines()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if "|" in line]
    assert {len(row) for row in rows} == {len(device.HEADER)}
    failure = "**FAILED**: MemoryError: out of memory / on the device"
    assert [row[1] for row in rows[2:]] == ["**WRONG**", "**WRONG**", failure, "ok"]
    assert lines[-1] == "1 of 4 tests are ok."
    assert device.main(["tiny"]) == 0


@pytest.mark.usefixtures("device")
def test_a_bracket_that_misses_is_wrong_however_near_the_value():
    bracketed, result = importlib.import_module("checks").bracketed, jme.max_eig([[1, 2], [3, 2]])
    assert bracketed(result, 4.0) < 1e-15
    assert bracketed(result, 4 + 1e-12) == np.inf


@pytest.mark.docs
def test_the_command():
    command = [sys.executable, BENCH / "device.py", "Jordan", "lifetimes"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "| Jordan block, n = 30 | ok |" in printed and "x** |" in printed
    assert printed.endswith("2 of 2 tests are ok.\n")
