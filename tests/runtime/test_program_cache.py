from pathlib import Path

import jax
import numpy as np
import pytest

import marc_jax as mj
from marc_jax.runtime import program_cache


def test_stored_programs_are_reused_and_damaged_ones_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(program_cache, "_folder", tmp_path)
    traces = []

    def double(x):
        traces.append(x)
        return mj.Solution(*[2 * x] * 8)

    def run(description):
        inputs = (np.arange(3.0),)
        solution = program_cache.cached(double, description, inputs, jax.devices()[0])(*inputs)
        np.testing.assert_array_equal(solution.objective, [0, 2, 4])
        return len(traces)

    assert (run("one"), run("one")) == (1, 1)
    (stored,) = tmp_path.iterdir()
    stored.write_bytes(stored.read_bytes()[:-9])
    assert (run("one"), run("one"), run("another")) == (2, 2, 3)


@pytest.mark.parametrize("edited", ["solve.py", "bound/margin.py", "model/protocols/af.py"])
def test_an_edit_anywhere_in_the_package_changes_the_programs_names(edited, monkeypatch):
    digest, read = program_cache._source_digest.__wrapped__, Path.read_bytes
    before, target = digest(), Path(mj.__file__).parent / edited
    monkeypatch.setattr(Path, "read_bytes", lambda path: read(path) + b"#" * (path == target))
    assert digest() != before
