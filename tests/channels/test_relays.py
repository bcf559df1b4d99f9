import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from marc_jax.channels import Scenario
from marc_jax.channels.scenario import largest_mean_snr
from tests.channels.test_scenario import COUNT, GAINS, KEY

SITES = [[300, 0], [200, 200], [200, -250]]
CELL = {
    "cell_radius_m": 500,
    "sector_angle_deg": 120,
    "min_distance": 40,
    "noise_dbm_per_hz": -174,
    "path_loss_db": [138, 135, 123],
    "reference_distance_m": 1000,
    "shadowing_db": [8, 6, 4],
    "rician_factor": [0, 1, 10],
    "delay_profile": "tdl-a",
    "source_budget_dbm": 23,
    "relay_budget_dbm": 30,
}


def test_default_places_by_hand():
    x = 3**0.5 / 2
    np.testing.assert_allclose(Scenario(relays=2).positions()[1], [[x / 2, 1 / 8], [x / 2, -1 / 8]])
    np.testing.assert_allclose(
        Scenario(relays=3, relay_position=[0.5, 0, 0.25]).positions()[1],
        [[x / 2, 0], [0, 1 / 3], [x / 4, -1 / 4]],
    )
    turned = Scenario(relays=2, destination_xy=[0, 8 * x])
    np.testing.assert_allclose(turned.positions()[1], [[-1, 4 * x], [1, 4 * x]])
    for fields, degrees in (
        ({"relays": 3}, [0, 120, -120]),
        ({"relays": 2, "sector_angle_deg": 120}, [30, -30]),
    ):
        relays = Scenario(cell_radius_m=500, relay_position=0.4, **fields).positions()[1]
        np.testing.assert_allclose(relays @ [1, 1j], 300 * np.exp(1j * np.radians(degrees)))


def test_each_relay_has_its_own_path_loss_fades_and_budget():
    places = np.array([[0.4, 0], [0.4, 0], [0.1, 0.7]])
    scenario = Scenario(relays=3, relay_xy=places, relay_budget=[1, 0, 3], block_size=3)
    problem, (sources, _, destination) = scenario.sample(KEY, COUNT), scenario.positions()
    assert (problem.relays, problem.block_size) == (3, 3)
    np.testing.assert_array_equal(problem.relay_budget, np.broadcast_to([1, 0, 3], (COUNT, 3)))
    ends = ((sources, destination), (sources, places[:, None]), (places, destination))
    fades = [
        np.asarray(getattr(problem, name)) * np.linalg.norm(start - end, axis=-1, keepdims=True) ** 4
        for name, (start, end) in zip(GAINS, ends, strict=True)
    ]
    by_link = np.concatenate([fade.reshape(COUNT, -1, 4) for fade in fades], 1).swapaxes(0, 1).reshape(11, -1)
    np.testing.assert_allclose(by_link.mean(1), 1, atol=0.03)
    np.testing.assert_allclose(np.corrcoef(by_link), np.eye(11), atol=0.03)


@pytest.mark.costly
@pytest.mark.parametrize("relays", [1, 2])
def test_more_relays_and_sources_leave_the_earlier_draws_alone(relays):
    many = Scenario(sources=3, relays=3, relay_xy=SITES, **CELL).sample(KEY, 200)
    few = Scenario(sources=2, relays=relays, relay_xy=SITES[:relays], **CELL).sample(KEY, 200)
    kept = slice(relays) if relays > 1 else 0
    for name, place in zip(GAINS, (np.s_[:, :2], np.s_[:, kept, :2], np.s_[:, kept]), strict=True):
        expected = np.asarray(getattr(many, name))[place]
        np.testing.assert_allclose(getattr(few, name), expected, rtol=2e-4, strict=True)


@pytest.mark.costly
def test_every_relay_sees_the_same_drop_and_keeps_min_distance():
    cell = Scenario(relays=3, relay_xy=[*SITES[:2], [5, 0]], cell_radius_m=500, min_distance=40)
    unit, square = (dataclasses.replace(cell, path_loss_exponent=x).sample(KEY, COUNT) for x in (0, 2))
    sd, sr, rd = (
        np.asarray(getattr(unit, x), float)[..., 0] / np.asarray(getattr(square, x))[..., 0] for x in GAINS
    )
    np.testing.assert_allclose(rd, np.broadcast_to([300**2, 2 * 200**2, 25], rd.shape), rtol=1e-5)
    np.testing.assert_allclose(sr.min((0, 2)), 40**2, rtol=1e-5)
    # Three distances give a source's place, and so the fourth.
    x = (sd - sr[:, 0] + 300**2) / 600
    y = (sd - sr[:, 1] + 2 * 200**2) / 400 - x
    clear = np.minimum(sd, sr.min(1)) > 41**2
    np.testing.assert_allclose(((x - 5) ** 2 + y**2)[clear], sr[:, 2][clear], rtol=1e-3)


def test_the_range_checks_cover_every_relay():
    scenario = Scenario(relays=2, relay_xy=[[0.4, 0], [0, 0.4]], source_budget=4, relay_budget=1)
    assert largest_mean_snr(scenario) == pytest.approx(0.1**-4)
    cell = Scenario(
        relays=2, relay_xy=[[5, 0], [0.5, 0]], cell_radius_m=9, min_distance=1, relay_budget=[1, 4e6]
    )
    assert largest_mean_snr(cell) == pytest.approx(16e6)


@pytest.mark.costly
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("relay_xy", SITES),
        ("relay_position", [0.2, 0.4, 0.7]),
        ("sector_angle_deg", 90),
        ("relay_budget_dbm", [20, 25, 30]),
    ],
)
def test_derivatives_under_jit_and_vmap_match_finite_differences(name, value):
    def score(value):
        problem = Scenario(relays=3, block_size=2, **CELL | {name: value}).sample(KEY, 2, dtype=np.float64)
        return sum(jnp.log1p(getattr(problem, field)).sum() for field in (*GAINS, "relay_budget"))

    value = np.array(value, float)
    step = 1e-6 * np.abs(value).max() * np.random.default_rng(0).normal(size=value.shape)
    scores, slopes = jax.jit(jax.vmap(jax.value_and_grad(score)))(np.stack([value + step, value - step]))
    np.testing.assert_allclose(scores[0], score(value + step), rtol=1e-12)
    np.testing.assert_allclose((slopes.mean(0) * step).sum(), (scores[0] - scores[1]) / 2, rtol=1e-6)


def test_the_sizes_are_static():
    leaves, structure = jax.tree.flatten(Scenario(relays=np.int64(2), block_size=np.int64(12)))
    copy = jax.tree.unflatten(structure, leaves)
    assert (len(leaves), copy.relays, copy.block_size) == (6, 2, 12)
    with pytest.raises(TypeError, match="block_size .* cannot be traced"):
        jax.jit(lambda size: Scenario(block_size=size))(2)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"relays": 0}, "relays must be a whole number of at least 1"),
        ({"relays": 17}, "relays is 17, above the limit of 16"),
        ({"block_size": 0}, "block_size must be a whole number of at least 1"),
        ({"block_size": 1.5}, "block_size must be a whole number"),
        ({"relay_xy": SITES}, r"relay_xy has shape \(3, 2\).*`relays` is 1"),
        ({"relays": 2, "relay_xy": [0.4, 0.1]}, r"one \[x, y\] a relay, and `relays` is 2"),
        ({"relays": 2, "relay_budget": [1, 2, 3]}, "relay_budget has shape.*`relays` is 2"),
        ({"relay_position": [0.2, 0.4]}, "relay_position has shape.*`relays` is 1"),
        ({"relays": 2, "relay_budget": [1, -2]}, r"relay_budget\[1\] is negative"),
        ({"relays": 2, "relay_budget": [1, 1e50]}, "a budget is 1e.50"),
        ({"relays": 2, "relay_position": [0.5, 1]}, "relay 1 and the destination are in the same place"),
        ({"relays": 2, "relay_xy": [[1, 1], [0, 0.5]]}, "source 0 and relay 1"),
        ({"relays": 3, "relay_xy": SITES, "relay_position": [0.1, 0.2, 0.3]}, "no effect"),
        ({"relays": 16, "sources": 1024, "subcarriers": 65536}, "N = 65536, R = 16 hold more than"),
    ],
)
def test_bad_relays_and_blocks_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        Scenario(**fields).sample(KEY, 8)
