"""The folders that `record.py` wrote, one for each release."""

import json
from pathlib import Path

import numpy as np
import pytest

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
assert RELEASES

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


def each_entry(read):
    """Parameters `name` and `released` for each entry of the mapping that `read(folder)` gives."""
    return pytest.mark.parametrize(
        ("name", "released"),
        [
            pytest.param(name, entry, id=f"{release.name}-{name}")
            for release in RELEASES
            for name, entry in read(release).items()
        ],
    )


def check_against_releases(solution, method, protocol, name):
    """Each realisation of a reference set is as good as it was, and neither proof contradicts the other."""
    objective, bound = np.asarray(solution.objective), np.asarray(solution.upper_bound)
    for release in RELEASES:
        with np.load(release / "optima.npz") as optima:
            old_objective, old_bound = optima[f"{method} {protocol} {name} {objective.dtype}"]
        assert (objective <= old_bound).all() and (old_objective <= bound).all()
        # Other rounding can end a search elsewhere within the tolerance, and anywhere within an open gap.
        leeway = np.maximum(5e-5 * bound, old_bound - old_objective)
        assert (objective >= old_objective - leeway).all() and (bound <= old_bound + leeway).all()
