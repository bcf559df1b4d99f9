import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from marc_jax.channels import Scenario, draws, fading, profiles

KEY = jax.random.key(7)
COUNT = 4000
GAINS = ("gain_sd", "gain_sr", "gain_rd")
REALISTIC = {"delay_profile": "tdl-a", "rician_factor": 2, "shadowing_db": 4, "source_radius": 0.1}


def links(scenario, count=COUNT, **options):
    """Every link's gains, `[count, 2K + 1, N]`."""
    sd, sr, rd = (np.asarray(getattr(scenario.sample(KEY, count, **options), name)) for name in GAINS)
    return np.concatenate([sd, sr, rd[:, None]], axis=1)


def fades(**fields):
    """|H|², as path loss is switched off."""
    return links(Scenario(path_loss_exponent=0, **fields)).astype(float)


def test_cipher_is_threefry():
    words = np.random.default_rng(0).integers(2**32, size=(4, 1), dtype=np.uint32)
    np.testing.assert_array_equal(np.ravel(draws.threefry(*words)), threefry_2x32(words[:2, 0], words[2:, 0]))


def test_paper_topology_by_hand():
    sources, relay, destination = Scenario(sources=3, relay_position=0.2).positions()
    np.testing.assert_allclose(sources, [[0, 0.5], [0, 0], [0, -0.5]])
    np.testing.assert_allclose([relay, destination], [[0.1 * 3**0.5, 0], [0.5 * 3**0.5, 0]])
    assert Scenario(sources=1).positions()[0].tolist() == [[0, 0]]

    mean = np.array([1, 1, (16 / 7) ** 2, (16 / 7) ** 2, (16 / 3) ** 2])
    np.testing.assert_allclose(links(Scenario()), mean[:, None] * fades(), rtol=1e-5)
    problem = Scenario(snr_db=10).sample(KEY, COUNT)
    np.testing.assert_allclose(problem.source_budget, np.full((COUNT, 2), 20), rtol=1e-6)
    np.testing.assert_allclose(problem.relay_budget, np.full(COUNT, 20), rtol=1e-6)
    assert (problem.weights == 1).all()


def test_own_positions_budgets_and_weights():
    scenario = Scenario(
        source_positions=[[5e6, 0], [5e6 + 3, 1]],
        relay_xy=[5e6 + 3, 0],
        destination_xy=[5e6 + 3, 4],
        path_loss_exponent=2,
        weights=[1, 3],
        source_budget=[2, 0],
    )
    np.testing.assert_allclose(links(scenario), fades() / np.array([25, 9, 9, 1, 16])[:, None], rtol=1e-5)
    problem = scenario.sample(KEY, COUNT)
    assert problem.weights[0].tolist() == [1, 3] and problem.source_budget[0].tolist() == [2, 0]
    assert problem.relay_budget[0] == 2 * 25
    assert len({scenario, dataclasses.replace(scenario, weights=np.array([1.0, 3.0]))}) == 1


def test_last_source_moves_along_its_line_and_budgets_stay():
    scenario = Scenario(last_source_distance=0.25)
    np.testing.assert_allclose(scenario.positions()[0], [[0, 0.5], [0.375 * 3**0.5, -0.125]])
    np.testing.assert_allclose(scenario.sample(KEY, COUNT).source_budget, 2, rtol=1e-6)


def test_rayleigh_gains_are_independent_exponentials():
    gains = fades().reshape(COUNT, -1)
    assert stats.kstest(gains.ravel(), "expon").pvalue > 0.01
    correlation = np.corrcoef(np.hstack([gains[1:], gains[:-1]]).T)
    assert np.abs(correlation - np.eye(40)).max() < 4.2 / COUNT**0.5


@pytest.mark.parametrize("fields", [{}, REALISTIC], ids=["paper", "realistic"])
def test_a_draw_depends_on_its_address_alone(fields):
    small = Scenario(path_loss_exponent=0, **fields)
    large = dataclasses.replace(small, sources=3, subcarriers=9)
    part = links(large, 10, start=30, dtype=np.float64)
    assert part.dtype == np.float64
    np.testing.assert_allclose(links(small)[30:40], part[:, [0, 1, 3, 4, 6], :4], rtol=1e-4)


def test_draws_are_the_same_without_x64_and_for_raw_keys():
    expected = Scenario().sample(KEY, COUNT).gain_sr
    np.testing.assert_array_equal(Scenario().sample(jax.random.PRNGKey(7), COUNT).gain_sr, expected)
    assert (Scenario().sample(jax.random.key(8), COUNT).gain_sr != expected).mean() > 0.999
    jax.config.update("jax_enable_x64", False)
    try:
        with pytest.warns(UserWarning, match="jax_enable_x64"):
            np.testing.assert_array_equal(Scenario().sample(KEY, COUNT, dtype="float64").gain_sr, expected)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_continuous_fields_cause_no_new_compilation(monkeypatch):
    Scenario().sample(KEY, COUNT)
    # Tracing again would call this.
    monkeypatch.setattr(fading, "realisation_keys", None)
    other = Scenario(relay_position=0.1, snr_db=3, weights=[1, 2], last_source_distance=2, relay_budget=1)
    assert other.sample(KEY, COUNT, start=2**32 - COUNT).batch_shape == (COUNT,)


@pytest.mark.parametrize("name", profiles.TDL)
def test_tdl_tables_have_unit_delay_spread(name):
    delays, powers = np.array(profiles.TDL[name][0]), 10 ** (np.array(profiles.TDL[name][1]) / 10)
    assert np.cov(delays, aweights=powers, ddof=0) == pytest.approx(1, abs=3e-4)


@pytest.mark.parametrize(
    ("fields", "delays", "powers_db"),
    [
        *(
            ({"delay_profile": name.upper(), "delay_spread": 3e-7}, 3e-7 * np.array(delays), powers_db)
            for name, (delays, powers_db) in profiles.TDL.items()
        ),
        ({"tap_delays": [0, 2e-6], "tap_powers_db": [3, 0]}, [0, 2e-6], [3, 0]),
        ({"tap_delays": [1, 5], "delay_spread": 1e-6}, [0, 2e-6], [0, 0]),
    ],
    ids=[*profiles.TDL, "custom", "stretched"],
)
def test_mean_power_and_frequency_correlation(fields, delays, powers_db):
    gains = fades(subcarriers=16, subcarrier_spacing=60e3, **fields).reshape(-1, 16)
    assert stats.kstest(gains[:, 5], "expon").pvalue > 0.001
    np.testing.assert_allclose(gains.mean(0), 1, atol=0.03)
    # For Gaussian taps, the gains' correlation is the squared magnitude of the profile's Fourier transform.
    powers = 10 ** (np.array(powers_db) / 10)
    transform = np.exp(-2j * np.pi * 60e3 * np.outer(np.arange(16), delays)) @ powers / powers.sum()
    np.testing.assert_allclose(np.corrcoef(gains.T)[0], np.abs(transform) ** 2, atol=0.03)


def test_rician_fading_for_each_kind_of_link():
    gains = fades(rician_factor=[0, 3, 10], subcarriers=32)
    np.testing.assert_allclose(gains[:, :2, :4], fades()[:, :2], rtol=1e-5)
    for row, factor in ((2, 3), (4, 10)):
        scaled = 2 * (factor + 1) * gains[:, row].ravel()
        assert stats.kstest(scaled, stats.ncx2(2, 2 * factor).cdf).pvalue > 0.01


def test_shadowing_is_log_normal_flat_and_independent_between_links():
    shadow_db = 10 * np.log10(fades(shadowing_db=[8, 4, 2]) / fades())
    assert np.ptp(shadow_db, axis=-1).max() < 1e-4
    normal = shadow_db[..., 0] / [8, 8, 4, 4, 2]
    assert stats.kstest(normal.ravel(), "norm").pvalue > 0.01
    np.testing.assert_allclose(np.cov(normal.T), np.eye(5), atol=0.07)


def test_random_sources_fill_their_disc_and_keep_their_distance():
    layout = {"source_positions": [[0, 0], [0, 0]], "destination_xy": [0, 9], "path_loss_exponent": 2}
    squared = (fades() / links(Scenario(relay_xy=[0, 3], source_radius=2, **layout)))[..., 0]
    # Both distances come from one point, so they give back its coordinates.
    y = (72 - squared[:, :2] + squared[:, 2:4]) / 12
    radius_squared = squared[:, 2:4] - 9 + 6 * y
    assert stats.kstest(radius_squared.ravel() / 4, "uniform").pvalue > 0.01
    assert stats.kstest(y.ravel() / 2, "semicircular").pvalue > 0.01
    np.testing.assert_allclose(squared[:, 4], 36, rtol=1e-5)
    near = fades() / links(Scenario(relay_xy=[0, 1], source_radius=2, min_distance=0.5, **layout))
    assert near.min() == pytest.approx(0.25, rel=1e-5)


def test_gradients_match_finite_differences():
    fields = {"source_positions": [[0, 0.4], [0.1, -0.7]], "relay_xy": [0.4, 0.1], "snr_db": 2.0, **REALISTIC}

    def score(scenario):
        problem = scenario.sample(KEY, 2, dtype=np.float64)
        return sum(jnp.log1p(getattr(problem, name)).sum() for name in (*GAINS, "relay_budget"))

    gradient = jax.jit(jax.grad(lambda changed: score(Scenario(**fields | changed))))(
        {name: np.array(fields[name]) for name in ("source_positions", "relay_xy", "snr_db")}
    )
    for name, slope in gradient.items():
        step = 1e-6 * np.random.default_rng(0).normal(size=slope.shape)
        up, down = (score(Scenario(**fields | {name: fields[name] + sign * step})) for sign in (1, -1))
        np.testing.assert_allclose((slope * step).sum(), (up - down) / 2, rtol=1e-6)


def test_limits_reach_the_problem_and_leave_the_draws_alone():
    plain = Scenario().sample(KEY, 1)
    assert len(jax.tree.leaves(plain)) == 6 and len(jax.tree.leaves(Scenario())) == 6
    for demand, total in ((0.25, 0), ([0, 0.5], 1.5)):
        limited = Scenario(min_rate=demand, total_budget=total).sample(KEY, 1)
        np.testing.assert_array_equal(limited.min_rate, np.full((1, 2), demand, np.float32), strict=True)
        np.testing.assert_array_equal(limited.total_budget, np.full(1, total, np.float32), strict=True)
        for before, after in zip(jax.tree.leaves(plain), jax.tree.leaves(limited)[:6], strict=True):
            np.testing.assert_array_equal(after, before)
    units = {"noise_dbm_per_hz": -174, "path_loss_db": 120, "reference_distance_m": 1}
    cell = Scenario(**units, source_budget_dbm=23, relay_budget=1, total_budget_dbm=20, min_rate=1)
    assert jax.jit(lambda scenario: scenario._model().total_budget)(cell) == pytest.approx(0.1)
    assert cell._model().total_budget == pytest.approx(0.1)


def test_a_scenario_is_a_pytree():
    def budget_and_place(scenario):
        return scenario.sample(KEY, 1).relay_budget[0].astype(float) + scenario.positions()[1][0]

    gradient = jax.jit(jax.grad(budget_and_place))(Scenario())
    assert gradient.snr_db == pytest.approx(2 * np.log(10) / 10)
    assert gradient.relay_position == pytest.approx(3**0.5 / 2)
    assert gradient.destination_xy.shape == (2,)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"relay_position": 1}, "the relay and the destination are in the same place"),
        ({"sources": 3, "relay_position": 0}, "source 1 and the relay"),
        ({"source_positions": [[0, 1], [0, 1]]}, "source 0 and source 1"),
        ({"last_source_distance": 0}, "source 1 and the destination"),
        ({"last_source_distance": 1, "destination_xy": [0, -0.5]}, "last source and the destination"),
        ({"sources": 0}, "sources must be a whole number"),
        ({"subcarriers": 10**6}, "subcarriers .* above the limit"),
        ({"source_positions": [[0, 1]]}, "`sources` is 2"),
        ({"weights": [1, 2, 3]}, "weights has shape"),
        ({"weights": [1, -2]}, r"weights\[1\] is negative"),
        ({"min_rate": [1, -2]}, r"min_rate\[1\] is negative"),
        ({"min_rate": [1, 2, 3]}, "min_rate has shape"),
        ({"min_rate": float("nan")}, "min_rate is nan"),
        ({"min_rate": 1e-50}, "a demand is 1e-50, too extreme for float32"),
        ({"total_budget": -1}, "total_budget is negative"),
        ({"total_budget": [1, 2]}, "total_budget has shape"),
        ({"total_budget": 1e50}, "the total budget is 1e.50, too extreme for float32"),
        ({"total_budget_dbm": 30}, "total_budget_dbm needs noise_dbm_per_hz"),
        ({"total_budget_dbm": 30, "total_budget": 1}, "total_budget has no effect beside total_budget_dbm"),
        ({"snr_db": float("nan")}, "snr_db is nan"),
        ({"snr_db": "3"}, "snr_db must hold numbers"),
        ({"snr_db": None}, "snr_db must hold numbers"),
        ({"snr_db": [0, 1]}, "expected one number"),
        ({"snr_db": 4000}, "a budget is inf"),
        ({"snr_db": -4000}, "a budget is 0"),
        ({"path_loss_exponent": 200}, "mean gain .* too extreme for float32"),
        ({"relay_xy": [1, 1], "relay_position": 0.2}, "no effect"),
        ({"snr_db": 3, "source_budget": 1, "relay_budget": 1}, "no effect"),
        ({"delay_profile": "tdl_a"}, "Did you mean 'tdl-a'"),
        ({"delay_spread": 1e-7}, "needs a delay_profile"),
        ({"delay_profile": "tdl-a", "delay_spread": 100}, "in seconds"),
        ({"delay_profile": "custom"}, "needs tap_delays"),
        ({"tap_delays": []}, "a list of 1 to"),
        ({"tap_delays": [0, 1e-7], "tap_powers_db": [0]}, "has 1 entries"),
        ({"tap_delays": [1e-7], "delay_spread": 1e-7}, "all the same"),
        ({"subcarrier_spacing": 0}, "must be positive"),
    ],
)
def test_bad_fields_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        Scenario(**fields).sample(KEY, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"key": 0}, "key must be"),
        ({"count": -1}, "count"),
        ({"count": 10**9}, "in pieces"),
        ({"start": 2**32}, "start"),
        ({"dtype": np.int32}, "dtype"),
    ],
)
def test_bad_sampling_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Scenario().sample(**{"key": KEY, "count": 1} | arguments)
