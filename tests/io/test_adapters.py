import itertools

import numpy as np
import pytest

from marc_jax.io import from_deepmimo, from_sionna

POWERS = {"noise_power": 1e-2, "source_budget": 2.0, "relay_budget": 3.0}
NODES = {"destination": 2, "relay_rx": 0, "relay_tx": 1}


def channel(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.mark.parametrize(("rx_antenna", "used"), [(1, [1]), ("combine", [0, 1])])
def test_sionna_phy_entry_by_entry(rx_antenna, used):
    h = channel(2, 3, 2, 4, 3, 2, 5)
    problem = from_sionna(h, **NODES, **POWERS, rx_antenna=rx_antenna, tx_antenna=2)
    assert problem.gain_sd.shape == (2, 2, 3, 5)
    for b, t, (k, tx), n in itertools.product(range(2), range(2), enumerate([0, 2, 3]), range(5)):
        found = problem.gain_sd[b, t, k, n], problem.gain_sr[b, t, k, n], problem.gain_rd[b, t, n]
        links = (2, tx), (0, tx), (2, 1)
        expected = [sum(abs(h[b, i, a, j, 2, t, n]) ** 2 for a in used) / 1e-2 for i, j in links]
        np.testing.assert_allclose(found, expected, rtol=1e-13)
    assert (problem.source_budget == 2).all() and (problem.relay_budget == 3).all()


def test_sionna_rt_pair_keeps_single_precision():
    h = channel(3, 1, 4, 1, 1, 5).astype(np.complex64)
    for given in (h, (h.real, h.imag), [h.real, h.imag]):
        problem = from_sionna(given, **NODES, **POWERS, sources=[3, 0])
        assert problem.gain_sd.dtype == np.float32 and problem.batch_shape == (1,)
        np.testing.assert_allclose(problem.gain_sr[0], abs(h[0, 0, [3, 0], 0, 0]) ** 2 / 1e-2, rtol=1e-5)


@pytest.mark.parametrize(
    ("h", "options", "message"),
    [
        (channel(3, 2, 4, 1, 1, 5), {}, "2 antennas; set rx_antenna.*combine"),
        (channel(3, 1, 4, 2, 1, 5), {}, "2 antennas; set tx_antenna"),
        (channel(3, 1, 4, 2, 1, 5), {"tx_antenna": 2}, "tx_antenna is 2"),
        (channel(3, 4, 5), {}, "expected .batch, rx, rx_ant"),
        (np.ones((2, 3, 1, 4, 1, 1, 5)), {}, "expected complex"),
        ((channel(3, 1, 4, 1, 1, 5), np.ones((3, 4, 1))), {}, "not of a real and an imaginary part"),
        (channel(3, 1, 4, 1, 1, 5), {"destination": 0}, "different receivers"),
        (channel(3, 1, 4, 1, 1, 5), {"relay_tx": -1}, "relay_tx must be"),
        (channel(3, 1, 4, 1, 1, 5), {"sources": [0, 1]}, "without the relay"),
        (channel(3, 1, 4, 1, 1, 5), {"sources": [0, 0]}, "twice"),
        (channel(3, 1, 4, 1, 1, 5), {"sources": [0, 4]}, r"sources\[1\] is 4"),
    ],
)
def test_sionna_refusals(h, options, message):
    with pytest.raises(ValueError, match=message):
        from_sionna(h, **NODES | options, **POWERS)


def test_deepmimo_recovers_each_paths_power():
    def one_path(powers):
        # 8 selected subcarriers of 512, a path delayed by 3 samples, and 4 antennas at the station.
        phases = np.exp(-2j * np.pi * 3 * np.arange(8) / 512) * np.exp(1j * np.arange(4))[:, None]
        return np.sqrt(np.reshape(powers, (-1, 1, 1, 1)) / 512) * phases

    links = one_path([1, 2, 3]), one_path([4, 5, 6]), one_path([7])
    groups = np.array([[2, 0], [1, 2]])
    for antenna, gain in ((3, 100), ("combine", 400)):
        problem = from_deepmimo(
            *links, total_subcarriers=512, sources=groups, station_antenna=antenna, **POWERS
        )
        np.testing.assert_allclose(problem.gain_sd, np.tile(gain * (groups + 1)[..., None], 8))
        np.testing.assert_allclose(problem.gain_sr, np.tile(gain * (groups + 4)[..., None], 8))
        np.testing.assert_allclose(problem.gain_rd, np.full((2, 8), gain * 7))


def test_deepmimo_antennas_and_refusals():
    sd, sr = channel(3, 2, 4, 5), channel(3, 2, 4, 5, seed=1)
    options = POWERS | {"total_subcarriers": 5, "station_antenna": 3, "user_antenna": 1}
    problem = from_deepmimo(sd, sr, sd[2], **options)
    np.testing.assert_allclose(problem.gain_sr, 500 * abs(sr[:, 1, 3]) ** 2)
    for links, change, message in [
        ((sd, sr, sd[2]), {"user_antenna": None}, "2 antennas; set user_antenna"),
        ((sd, sr, sd[2]), {"station_antenna": None}, "4 antennas; set station_antenna"),
        ((sd, sr, sd[2]), {"total_subcarriers": 4}, "total_subcarriers must be.*at least 5"),
        ((sd, sr[:2], sd[2]), {}, "h_sr has"),
        ((sd, sr, sd), {}, "h_rd has"),
        ((sd[..., None], sr, sd[2]), {}, "h_sd has shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            from_deepmimo(*links, **options | change)
