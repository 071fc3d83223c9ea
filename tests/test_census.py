"""The counts behind the GPU's budgets, on a program small enough to count by hand."""

import importlib
from pathlib import Path

import pytest

PROGRAM = """HloModule example

%skip (p: f64[8]) -> f64[8] {
  ROOT %p = f64[8]{0} parameter(0)
}

%test (p: f64[8]) -> pred[] {
  ROOT %less = pred[] fusion(%p), calls=%unread
}

%step (p: f64[8]) -> f64[8] {
  %add = (f64[8]{0}, s32[2,3]{1,0}) fusion(%p), calls=%unread
  ROOT %input_scatter_fusion = f64[8]{0} fusion(%add), calls=%unread
}

%solve (p: f64[8]) -> f64[8] {
  %a = f64[8]{0} while(%p), condition=%test, body=%step, {"known_trip_count":{"n":"5"}}
  ROOT %b = f64[8]{0} while(%a), condition=%test, body=%step, op_name="f/iteration/while"
}

%chunk (p: f64[8]) -> f64[8] {
  %first = f64[8]{0} conditional(%k, %p, %p), branch_computations={%skip, %solve}
  ROOT %rescue = f64[8]{0} conditional(%k, %first, %first), branch_computations={%skip, %solve}
}

ENTRY %main (p: f64[8]) -> f64[8] {
  ROOT %all = f64[8]{0} while(%p), condition=%test, body=%chunk, op_name="f/3_chunks/while"
}
"""


@pytest.fixture
def census(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "bench")
    return importlib.import_module("census")


def test_every_chunk_counts_with_its_first_stage_but_not_its_rescue(census):
    steps, tests = 3 * (5 + 1), 3 * 2 + 4
    written = steps * (8 * 8 + 6 * 4) + tests
    assert census.floors(PROGRAM) == dict(
        launches=2 * steps + tests, written=written, waits=tests + 6
    )
