import dataclasses
import json
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from experiments import networks


def test_areas_grow_with_the_radius():
    places = networks.grid(4)
    area = networks.Map(places, np.linalg.norm(places, axis=-1)[None] / 250)
    assert area.area_won(1) == pytest.approx((500**2 - 250**2) / (500**2 - 35**2), abs=3e-3)


def test_each_relays_gain_is_paired_by_draw():
    rates = np.array([[4, 1, 2, 3], [10, 30, 40, 20]])
    none, one = networks.scores(
        [
            SimpleNamespace(user_rates=rates + more, relay_power=[[0, 0], [0, more]], gap=0)
            for more in (0, 0.5)
        ]
    )
    assert (none["sum_rate"], none["relayed_share"], one["relayed_share"]) == (55, 0, 0.25)
    assert (one["last_relays_gain"], one["last_relays_gain_half"]) == (2, 0) and one["sum_rate_half"] > 100


@pytest.mark.costly
def test_the_lone_source_has_its_share_of_the_cell():
    problem = networks.lone_source(networks.grid(2), 2)
    cell = dataclasses.replace(networks.CELL, shadowing_db=None).sample(jax.random.key(0), 2)
    np.testing.assert_allclose(problem.gain_rd[1, 0], cell.gain_rd[..., :8], rtol=1e-4)
    np.testing.assert_allclose(
        networks.first_relays(problem, 2).relay_budget[0, 0, 0], [1 / 8, 1 / 8, 0], 1e-6
    )


@pytest.mark.slow
def test_relays_win_at_the_edge_and_never_lower_the_optimum(tmp_path):
    networks.main(tmp_path, draws=200, rings=3, map_draws=8)
    record = json.loads((tmp_path / "relays.json").read_text(encoding="utf-8"))
    ratio = np.array(record["map"]["ratio"])
    assert (ratio[:, 0] < 1).all() and (ratio[:, -1] > 1).all()
    assert (np.diff(ratio, axis=0) > -1e-3).all()
    assert all(row["last_relays_gain"] > 0 for row in record["1 W each"][1:])
    assert max(row["mean_gap"] for row in record["one source"] + record["1 W each"]) < 2e-4
    assert (tmp_path / "relays.png").read_bytes().startswith(b"\x89PNG")
