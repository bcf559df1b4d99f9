"""Scenarios in dBm and metres, and sources dropped in a sector. Most draws share two compiled programs."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from marc_jax.channels import Scenario
from marc_jax.channels.scenario import largest_mean_snr
from marc_jax.cli.problems import build_scenario
from marc_jax.runtime.devices import enable_x64
from marc_jax.sweep import SweepConfig
from marc_jax.sweep.config import scenario_at
from marc_jax.sweep.style import axis_label
from tests.channels.test_scenario import COUNT, KEY, fades, links

LEVELS = {
    "noise_dbm_per_hz": -174,
    "noise_figure_db": 5,
    "source_budget_dbm": 23,
    "relay_budget_dbm": 30,
    "path_loss_db": [138.1, 138.1, 123.1],
    "reference_distance_m": 1000,
}
SECTOR = {"cell_radius_m": 500, "cell_inner_radius_m": 35, "sector_angle_deg": 120}
CELL = LEVELS | SECTOR | {"path_loss_exponent": 3.76, "min_distance": 10, "subcarrier_spacing": 180e3}
MULTIPATH = {"shadowing_db": [8, 8, 4], "delay_profile": "tdl-a", "delay_spread": 300e-9}


def lengths(**fields):
    """`[count, 2K + 1]`, read back from the gains."""
    return np.sqrt(fades() / links(Scenario(path_loss_exponent=2, **fields)))[..., 0]


def test_a_link_budget_by_hand():
    scenario = Scenario(
        source_positions=[[1000, 0], [10, 0]],
        relay_xy=[110, 0],
        destination_xy=[0, 0],
        path_loss_exponent=3,
        path_loss_db=[90, 80, 70],
        reference_distance_m=100,
        noise_dbm_per_hz=-174,
        noise_figure_db=4,
        subcarrier_spacing=1e5,
        source_budget_dbm=[20, -10],
        relay_budget_dbm=40,
    )
    # The noise is -174 + 4 + 50 = -120 dBm, or 1e-15 W.
    expected = np.array([1e-9 / 10**3, 1e-9 * 10**3, 1e-8 / 8.9**3, 1e-8, 1e-7 / 1.1**3]) / 1e-15
    np.testing.assert_allclose(links(scenario), expected[:, None] * fades(), rtol=1e-5)
    problem = scenario.sample(KEY, COUNT)
    np.testing.assert_allclose(problem.source_budget[0], [0.1, 1e-4], rtol=1e-6)
    np.testing.assert_allclose(problem.relay_budget, 10, rtol=1e-6)
    assert largest_mean_snr(scenario) == pytest.approx(expected[4] * 10 / 4)

    other = dataclasses.replace(scenario, noise_figure_db=None, relay_budget_dbm=None, relay_budget=2)
    np.testing.assert_allclose(links(other), 10**0.4 * links(scenario), rtol=1e-5)
    assert other.sample(KEY, COUNT).relay_budget[0] == 2


@pytest.mark.parametrize(
    ("fields", "inner", "degrees"), [(SECTOR, 35, 120), ({"cell_radius_m": 500}, 0, 360)]
)
def test_sources_fill_the_sector_uniformly_and_independently(fields, inner, degrees):
    # The distances to a relay on each axis give back the coordinates.
    east, north = (lengths(relay_xy=place, **fields) for place in ([300, 0], [0, 300]))
    x, y = ((found[:, :2] ** 2 + 300**2 - found[:, 2:4] ** 2) / 600 for found in (east, north))
    np.testing.assert_allclose(np.hypot(x, y), east[:, :2], atol=0.01)
    area, turn = (x**2 + y**2 - inner**2) / (500**2 - inner**2), np.degrees(np.arctan2(y, x)) / degrees + 0.5
    for share in (area, turn):
        assert stats.kstest(share.ravel(), "uniform").pvalue > 0.01
        assert -1e-4 < share.min() < 2e-3 and 1 - 2e-3 < share.max() < 1 + 1e-4
    np.testing.assert_allclose(np.corrcoef(np.hstack([area, turn]).T), np.eye(4), atol=0.06)


def test_the_relay_runs_from_the_edge_to_the_destination_and_snr_is_the_edges():
    scenario = Scenario(relay_position=0.4, snr_db=10, path_loss_exponent=2, **SECTOR)
    np.testing.assert_allclose(np.vstack(scenario.positions()), [[500, 0], [500, 0], [300, 0], [0, 0]])
    np.testing.assert_allclose(scenario.sample(KEY, COUNT).source_budget, 10 * 2 * 500**2, rtol=1e-6)
    np.testing.assert_allclose(lengths(relay_position=0, **SECTOR)[:, 4], 500, rtol=1e-5)


def test_min_distance_holds_for_the_sources_links_alone():
    shortest = lengths(cell_radius_m=100, relay_xy=[5, 0], min_distance=20).min(0)
    np.testing.assert_allclose(shortest, [20, 20, 20, 20, 5], rtol=1e-5)


def test_a_cell_has_the_statistics_of_its_formula():
    rng, size = np.random.default_rng(0), 200_000
    user = (
        500 * np.sqrt(rng.uniform(0.07**2, 1, size)) * np.exp(1j * rng.uniform(-np.pi / 3, np.pi / 3, size))
    )
    noise = 10 ** ((-174 + 5 - 30) / 10) * 180e3

    def link_db(distance, shadowing_db, extra_loss_db):
        loss = 128.1 + 37.6 * np.log10(np.maximum(distance, 10) / 1000) + extra_loss_db
        return 10 * np.log10(rng.exponential(size=size) / noise) - loss - rng.normal(0, shadowing_db, size)

    expected = np.stack([link_db(abs(user), 8, 10), link_db(abs(user - 300), 8, 10), link_db(300, 4, -5)])
    drawn = 10 * np.log10(links(Scenario(relay_xy=[300, 0], **CELL, **MULTIPATH))[:, ::2, 0].T)
    np.testing.assert_allclose(drawn.mean(1), expected.mean(1), atol=0.6)
    np.testing.assert_allclose(drawn.var(1), expected.var(1), rtol=0.08)
    np.testing.assert_allclose(np.corrcoef(drawn), np.corrcoef(expected), atol=0.05)
    assert all(stats.ks_2samp(*pair).pvalue > 0.001 for pair in zip(drawn, expected, strict=True))


def test_a_drop_depends_on_its_address_alone_and_float32_holds_watts():
    small = Scenario(**CELL | MULTIPATH | {"path_loss_db": 60})
    with enable_x64(False):
        whole = links(small)
    part = links(dataclasses.replace(small, sources=3), 10, start=30, dtype=np.float64)
    assert whole.dtype == np.float32 and part.max() > 1e13 and np.isfinite(whole).all()
    np.testing.assert_allclose(whole[30:40], part[:, [0, 1, 3, 4, 6]], rtol=1e-4)


def test_derivatives_by_hand():
    def snr_db(scenario):
        # A copy runs the checks on traced values.
        problem = dataclasses.replace(scenario).sample(KEY, 1)
        return 10 * jnp.log10(problem.gain_sd[0, 0, 0] * problem.source_budget[0, 0])

    slope = jax.jit(jax.grad(snr_db))(Scenario(**CELL | {"cell_inner_radius_m": 0}))
    assert slope.path_loss_db.tolist() == pytest.approx([-1, 0, 0], abs=1e-5)
    found = [slope.noise_dbm_per_hz, slope.noise_figure_db, slope.source_budget_dbm, slope.relay_budget_dbm]
    np.testing.assert_allclose(found, [-1, -1, 1, 0], atol=1e-5)
    np.testing.assert_allclose(
        [slope.cell_radius_m * 500, slope.reference_distance_m * 1000],
        np.array([-37.6, 37.6]) / np.log(10),
        rtol=1e-5,
    )


def test_the_command_line_and_sweeps_take_the_fields():
    texts = {name: str(value) for name, value in CELL.items()}
    assert build_scenario({}, texts) == Scenario(**CELL)
    config = SweepConfig(
        scenario=CELL, axes={"source_budget_dbm": [-10, 10], "path_loss_db": [[130, 125, 120]]}
    )
    changed = {"source_budget_dbm": -10, "path_loss_db": [130, 125, 120]}
    assert scenario_at(config, (0, 0)) == Scenario(**CELL | changed)
    assert all(axis_label(name).endswith(")") for name in LEVELS | SECTOR)
    assert "edge" in axis_label("relay_position", CELL) and "edge" not in axis_label("relay_position", LEVELS)

    with pytest.raises(ValueError, match="snr_db has no effect"):
        build_scenario({"snr_db": 0.0}, texts)
    for wrong, message in (({"snr_db": 0}, "snr_db has no effect"), ({"min_distance": 0.01}, "min_distance")):
        with pytest.raises(ValueError, match=message):
            scenario_at(SweepConfig(scenario=CELL | wrong), ())


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"noise_figure_db": 5}, "noise_figure_db needs noise_dbm_per_hz"),
        ({"source_budget_dbm": 23}, "source_budget_dbm needs noise_dbm_per_hz"),
        ({"relay_budget_dbm": 0}, "relay_budget_dbm needs noise_dbm_per_hz"),
        ({"path_loss_db": 40, "reference_distance_m": 1}, "path_loss_db needs noise_dbm_per_hz"),
        ({"reference_distance_m": 1}, "needs path_loss_db"),
        ({"noise_dbm_per_hz": -174}, "needs source_budget_dbm or source_budget"),
        ({"sector_angle_deg": 120}, "needs cell_radius_m"),
        ({"cell_inner_radius_m": 0}, "needs cell_radius_m"),
        (CELL | {"relay_budget_dbm": None}, "needs relay_budget_dbm or relay_budget"),
        (CELL | {"reference_distance_m": None}, "needs reference_distance_m"),
        (CELL | {"reference_distance_m": None, "path_loss_db": None}, "needs path_loss_db"),
        (CELL | {"snr_db": 3}, "snr_db has no effect beside source_budget_dbm"),
        (CELL | {"source_budget": 1}, "source_budget has no effect"),
        (CELL | {"relay_budget": 1}, "relay_budget has no effect"),
        (CELL | {"source_positions": [[0, 1], [1, 1]]}, "source_positions has no effect"),
        (CELL | {"source_radius": 5}, "source_radius has no effect"),
        (CELL | {"last_source_distance": 5}, "last_source_distance has no effect"),
        (CELL | {"destination_xy": [1, 1]}, "destination_xy has no effect"),
        (CELL | {"relay_position": 1}, "the relay and the destination are in the same place"),
        (CELL | {"cell_radius_m": -1}, "cell_radius_m is negative"),
        (CELL | {"cell_radius_m": 0}, "cell_radius_m must be positive"),
        (CELL | {"cell_radius_m": 30}, "cell_inner_radius_m .* is larger"),
        (CELL | {"min_distance": 500}, "min_distance .* must be less"),
        (CELL | {"sector_angle_deg": 361}, "whole circle"),
        (CELL | {"reference_distance_m": 0}, "reference_distance_m must be positive"),
        (CELL | {"noise_dbm_per_hz": 174}, "must be negative"),
        (CELL | {"noise_figure_db": -1}, "noise_figure_db is negative"),
        (CELL | {"path_loss_db": -128}, "path_loss_db is negative"),
        (CELL | {"path_loss_db": [1, 2]}, "a number, or three"),
        (CELL | {"path_loss_db": 600}, "too extreme for float32; check path_loss_db"),
        (CELL | {"source_budget_dbm": 4000}, "a budget is inf"),
        (CELL | {"source_budget_dbm": -4000}, "a budget is 0"),
        *((CELL | {name: np.nan}, f"{name} is nan") for name in LEVELS | SECTOR),
    ],
)
def test_bad_cells_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        Scenario(**fields).sample(KEY, 1)
