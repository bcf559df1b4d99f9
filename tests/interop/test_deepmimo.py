"""`from_deepmimo` on channels that DeepMIMO computes from a few paths."""

import numpy as np
import pytest

from marc_jax.io import from_deepmimo

dm = pytest.importorskip("deepmimo", reason="needs the interop extra: make test-interop")
pytestmark = pytest.mark.slow

NOISE, FFT_SIZE, BANDWIDTH, SELECTED = 1e-13, 64, 10e6, np.arange(0, 64, 8)
OPTIONS = {"noise_power": NOISE, "source_budget": 1, "relay_budget": 1, "station_antenna": 0}
FREQUENCY_DOMAIN = {"subcarriers": FFT_SIZE, "bandwidth": BANDWIDTH, "selected_subcarriers": SELECTED}


def station(seed, path_counts=(3, 1, 2, 0, 3), **parameters):
    """A dataset with that many paths to each user, and its channel computed."""
    rng, users = np.random.default_rng(seed), len(path_counts)
    exists = np.arange(max(path_counts)) < np.array(path_counts)[:, None]
    ranges = {"power": (-110, -90), "phase": (-180, 180), "delay": (1e-7, 1e-6), "inter": (0, 0)}
    ranges |= {"aoa_az": (-180, 180), "aod_az": (-180, 180), "aoa_el": (60, 120), "aod_el": (60, 120)}
    paths = {
        name: np.where(exists, rng.uniform(*ends, exists.shape), np.nan) for name, ends in ranges.items()
    }
    places = {"rx_pos": np.arange(3.0 * users).reshape(users, 3), "tx_pos": np.array([[0.0, 0, 10]])}
    dataset = dm.Dataset(paths | places | {"scene": dm.Scene()})
    dataset.compute_channels(dm.ChannelParameters(**{"ofdm": FREQUENCY_DOMAIN} | parameters))
    return dataset


def summed_paths(dataset):
    """The gains at the first antenna, from the paths' powers, phases and delays."""
    power, phase, delay = (np.asarray(dataset[name])[..., None] for name in ("power", "phase", "delay"))
    turns = phase / 360 - delay * SELECTED * BANDWIDTH / FFT_SIZE
    return abs(np.nansum(10 ** (power / 20) * np.exp(2j * np.pi * turns), axis=1)) ** 2 / NOISE


FORMS = {
    "datasets": lambda sd, sr: (sd, sr, sd.trim(idxs=np.array([4]))),
    "collections of one": lambda sd, sr: (dm.MacroDataset([sd]), dm.MacroDataset([sr]), sd.channel[4]),
    "their channels": lambda sd, sr: (sd.channel, sr.channel, sd.channel[[4]]),
    "a dataset and bare arrays": lambda sd, sr: (sd, np.array(sr.channel), np.array(sd.channel[4])),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_gains_are_the_sums_of_the_paths(form):
    sd, sr = station(0), station(1)
    problem = from_deepmimo(*form(sd, sr), sources=[0, 1, 2, 3], **OPTIONS)
    np.testing.assert_allclose(problem.gain_sd, summed_paths(sd)[:4], rtol=1e-4)
    np.testing.assert_allclose(problem.gain_sr, summed_paths(sr)[:4], rtol=1e-4)
    np.testing.assert_allclose(problem.gain_rd, summed_paths(sd)[4], rtol=1e-4)


def test_bare_arrays_with_one_path_give_the_librarys_path_loss_times_the_antennas():
    dataset = station(2, (1, 1, 1))
    h = dataset.compute_channels()
    problem = from_deepmimo(
        h, h, h[0], total_subcarriers=FFT_SIZE, **OPTIONS | {"station_antenna": "combine"}
    )
    expected = 8 * 10 ** (-np.asarray(dataset.pathloss) / 10) / NOISE
    np.testing.assert_allclose(problem.gain_sd, np.tile(expected[:, None], 8), rtol=1e-5)


@pytest.mark.parametrize(
    "form", [lambda d: d, lambda d: d.channel, lambda d: d.channel[[0, 1]], lambda d: d.channel.conj()]
)
def test_the_time_domain_is_refused_even_without_padding(form):
    dataset = station(0, (3, 3), freq_domain=False)
    with pytest.raises(ValueError, match="h_sd is in the time domain.*freq_domain=True"):
        from_deepmimo(form(dataset), form(dataset), dataset.channel[0], total_subcarriers=64, **OPTIONS)


def test_a_bare_time_domain_array_is_known_by_its_padding():
    h = station(0, freq_domain=False).compute_channels()
    assert type(h) is np.ndarray
    with pytest.raises(ValueError, match="h_sd looks like DeepMIMO's time domain"):
        from_deepmimo(h, h, h[0], total_subcarriers=64, **OPTIONS)


def test_an_earlier_channel_is_not_judged_by_later_parameters():
    dataset = station(0)
    h = dataset.channel
    dataset.compute_channels(ofdm=FREQUENCY_DOMAIN | {"subcarriers": 128})
    problem = from_deepmimo(h, h, h[0], total_subcarriers=FFT_SIZE, **OPTIONS)
    np.testing.assert_allclose(problem.gain_sd, summed_paths(dataset), rtol=1e-4)


def test_conflicts_are_refused():
    sd, stale = station(0), station(1)
    stale.set_channel_params(dm.ChannelParameters())
    for sr, options, message in [
        (sd, {"total_subcarriers": 8}, "total_subcarriers is 8.*FFT size of 64"),
        (station(1, ofdm=FREQUENCY_DOMAIN | {"bandwidth": 5e6}), {}, "differ in ofdm.bandwidth"),
        (stale, {}, "h_sr selects 1 subcarriers.*compute_channels again"),
        (dm.MacroDataset([sd, sd]), {}, "h_sr holds 2 DeepMIMO datasets"),
    ]:
        with pytest.raises(ValueError, match=message):
            from_deepmimo(sd, sr, sd.channel[0], **OPTIONS | options)
