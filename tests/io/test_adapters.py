import itertools
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray as xr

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


def test_both_adapters_take_limits():
    limits = {"min_rate": [0.1, 0.2, 0.3], "total_budget": 4}
    links = channel(3, 1, 1, 5), channel(3, 1, 1, 5), channel(1, 1, 1, 5)
    for problem in (
        from_sionna(channel(3, 1, 4, 1, 1, 5), **NODES, **POWERS, **limits),
        from_deepmimo(*links, total_subcarriers=8, sources=[[0, 1, 2]], **POWERS, **limits),
    ):
        assert problem.min_rate.tolist() == [[0.1, 0.2, 0.3]] and problem.total_budget.tolist() == [4]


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


def sionna(h, sources=(3, 0), **options):
    return from_sionna(h, **NODES, **POWERS | options, sources=sources, rx_antenna="combine")


def deepmimo(h, sources=(3, 0), **options):
    options = POWERS | {"total_subcarriers": 8, "station_antenna": "combine"} | options
    return from_deepmimo(h, 2 * h, h[1], sources=sources, **options)


each_adapter = pytest.mark.parametrize(
    ("adapter", "shape"), [(sionna, (3, 2, 4, 1, 1, 5)), (deepmimo, (4, 1, 2, 5))], ids=["sionna", "deepmimo"]
)


@each_adapter
def test_adapters_trace_in_physical_units_with_dead_and_faint_subcarriers(adapter, shape):
    hs = (1e-10 * channel(2, *shape)).astype(np.complex64)
    hs[..., 2] = 0
    hs[..., 3] *= 1e-12  # Its square is below float32's range.

    def total_gain(scale, h, sources):
        problem = adapter(h * scale.astype(h.dtype), sources, noise_power=1e-20)
        return problem.gain_sd.sum() + problem.gain_sr.sum() + problem.gain_rd.sum(), problem

    groups = np.array([[3, 0], [2, 3]], np.uint8)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        slopes, problems = jax.jit(jax.vmap(jax.grad(total_gain, has_aux=True)))(np.ones(2, "f4"), hs, groups)
    for index, (h, sources) in enumerate(zip(hs, groups, strict=True)):
        total, expected = total_gain(np.float32(1), h, sources)
        np.testing.assert_allclose(np.asarray(slopes)[index], 2 * total, rtol=1e-5)
        for found, leaf in zip(jax.tree.leaves(problems), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(np.asarray(found)[index], leaf, rtol=1e-5, strict=True)


def test_wrong_traced_sources_spoil_the_gains():
    h = channel(3, 2, 4, 1, 1, 5)
    groups = np.array([[0, 2], [0, 4], [-1, 0], [2, 2], [0, NODES["relay_tx"]]])
    spoilt = jax.jit(jax.vmap(lambda sources: jax.numpy.isnan(sionna(h, sources).gain_sd).all()))(groups)
    assert spoilt.tolist() == [False, True, True, True, True]


def test_a_traced_pair_of_mixed_dtypes():
    h = channel(3, 2, 4, 1, 1, 5)
    imaginary = h.imag.astype(np.float32)
    with jax.numpy_dtype_promotion("strict"):
        gains = jax.jit(lambda real: sionna((real, imaginary)).gain_sr)(h.real)
    np.testing.assert_allclose(gains, sionna(h.real + 1j * imaginary).gain_sr, rtol=1e-13)


@each_adapter
@pytest.mark.costly
def test_jax_arrays_stay_in_jax(adapter, shape):
    h = channel(*shape)
    problem, expected = adapter(jax.device_put(h)), adapter(h)
    for gain, values in zip(jax.tree.leaves(problem)[:3], jax.tree.leaves(expected), strict=False):
        assert isinstance(gain, jax.Array)
        np.testing.assert_allclose(gain, values, rtol=1e-13)


def test_sionna_by_names_and_labels():
    dims = ("rx", "rx_ant", "tx", "tx_ant", "time", "subcarrier")
    h = xr.DataArray(channel(3, 2, 4, 1, 2, 2), {"tx": list("abcd")}, dims)
    expected = sionna(h.values, source_budget=[4, 1], noise_power=[[1], [2]])
    options = {"source_budget": xr.DataArray([1, 4], {"tx": list("ad")}), "noise_power": h.time + 1}
    for given in h.T, (h.real, h.imag.T), h.rename(tx="user"):
        jax.tree.map(np.testing.assert_allclose, sionna(given, **options), expected)
    with pytest.raises(ValueError, match="h has the axes.*cannot be matched"):
        sionna(h.rename(subcarrier="tone", time="t").transpose(..., "tone", "t"))


def test_deepmimo_by_names_and_labels():
    h = xr.DataArray(channel(4, 1, 4, 4), {"ue": range(4), "f": range(4)}, ("ue", "a", "b", "f"))
    other = (2 * h).roll(ue=1, f=1, roll_coords=True).T
    options = POWERS | {"total_subcarriers": 8, "station_antenna": "combine"}
    problem = from_deepmimo(h, other, h[1, ..., ::-1].T, sources=[3, 0], **options)
    jax.tree.map(np.testing.assert_allclose, problem, deepmimo(h.values))
    with pytest.raises(ValueError, match="sources has the axes"):
        deepmimo(h.values, xr.DataArray([[0, 1], [2, 3]], dims=("source", "draw")))


def dataset(h, freq_domain=1, **ofdm):
    """Stands for DeepMIMO's, which `tests/interop` uses."""
    ofdm = {"subcarriers": 8, "selected_subcarriers": np.arange(5), "bandwidth": 1e7} | ofdm
    return SimpleNamespace(channel=h, ch_params=SimpleNamespace(freq_domain=freq_domain, ofdm=ofdm))


def test_deepmimo_datasets_know_their_domain_and_size():
    h = channel(4, 1, 1, 5)
    problem = from_deepmimo(dataset(h), dataset(2 * h), h[1], sources=[3, 0], **POWERS)
    jax.tree.map(np.testing.assert_allclose, problem, deepmimo(h))
    for sd, sr, size, message in [
        (h, dataset(h, freq_domain=0), None, "h_sr is in the time domain.*freq_domain=True"),
        (dataset(h), h, 16, "total_subcarriers is 16, but the dataset of h_sd has an FFT size of 8"),
        (dataset(h), dataset(h, subcarriers=16), None, "differ in ofdm.subcarriers"),
        (dataset(h), dataset(h, selected_subcarriers=np.arange(1, 6)), 8, "differ in ofdm.selected"),
        (h, h, None, "total_subcarriers is needed"),
    ]:
        with pytest.raises(ValueError, match=message):
            from_deepmimo(sd, sr, h[1], total_subcarriers=size, **POWERS)


def test_deepmimos_padded_paths_are_not_taken_for_subcarriers():
    def padded(*path_counts):
        return channel(4, 1, 1, 5) * (np.arange(5) < np.reshape(path_counts, (-1, 1, 1, 1)))

    with pytest.raises(ValueError, match="h_sd looks like DeepMIMO's time domain"):
        deepmimo(padded(5, 2, 0, 3))
    with pytest.warns(UserWarning, match="h_sd looks like DeepMIMO's time domain"):
        deepmimo(padded(3, 3, 3, 3))
    blocked_user, guard_bands = padded(0, 5, 5, 5), padded(4, 4, 4, 4) * (np.arange(5) > 0)
    assert [(deepmimo(h).gain_sd == 0).sum() for h in (blocked_user, guard_bands)] == [5, 4]


RELAYS = {"destination": 1, "relay_rx": [2, 0], "relay_tx": [1, 3]}


def check_each_relay(problem, singles):
    assert problem.has_relay_axis and problem.relays == len(singles)
    for relay, single in enumerate(singles):
        np.testing.assert_allclose(problem.gain_sd, single.gain_sd, rtol=1e-13, strict=True)
        np.testing.assert_allclose(problem.gain_sr[..., relay, :, :], single.gain_sr, rtol=1e-13, strict=True)
        np.testing.assert_allclose(problem.gain_rd[..., relay, :], single.gain_rd, rtol=1e-13, strict=True)


@pytest.mark.parametrize("kind", [list, np.array, xr.DataArray])
@pytest.mark.parametrize("count", [1, 2])
def test_each_of_sionnas_relays_has_the_gains_that_it_has_alone(kind, count):
    h = channel(2, 3, 2, 4, 1, 2, 2)
    rx, tx = RELAYS["relay_rx"][:count], RELAYS["relay_tx"][:count]
    options = POWERS | {"destination": 1, "rx_antenna": "combine", "relay_budget": [3, 4][:count]}
    problem = from_sionna(h, relay_rx=kind(rx), relay_tx=kind(tx), block_size=2, **options)
    options |= {"relay_budget": 1, "sources": [0, 2, 3][: 4 - count]}
    check_each_relay(
        problem, [from_sionna(h, relay_rx=i, relay_tx=j, **options) for i, j in zip(rx, tx, strict=True)]
    )
    assert problem.block_size == 2 and (problem.relay_budget == [3, 4][:count]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"relay_tx": [1]}, "two lists with an index for each relay"),
        ({"relay_rx": [2], "relay_tx": 1}, "give one index each, or two lists"),
        ({"relay_rx": [2, 2]}, "relay_rx lists the same index twice"),
        ({"relay_rx": [2, 1]}, "different receivers"),
        ({"relay_tx": [1, 4]}, r"relay_tx\[1\] is 4"),
        ({"relay_tx": [1, 2.5]}, r"relay_tx\[0\] must be a whole number"),
        ({"relay_tx": []}, "at least one index"),
        ({"sources": [0, 3]}, "without the relay"),
        ({"block_size": 0}, "block_size must be"),
    ],
)
def test_sionna_refuses_bad_relays(options, message):
    with pytest.raises(ValueError, match=message):
        from_sionna(channel(3, 1, 4, 1, 1, 5), **RELAYS | options, **POWERS)


def test_each_of_deepmimos_relays_has_the_gains_that_it_has_alone():
    sd, near, far = channel(4, 1, 2, 5), channel(4, 1, 2, 5, seed=1), channel(4, 1, 3, 5, seed=2)
    options = POWERS | {"total_subcarriers": 8, "station_antenna": "combine", "sources": [[3, 0], [0, 1]]}
    singles = [from_deepmimo(sd, near, sd[2], **options), from_deepmimo(sd, far, sd[1], **options)]
    for to_relays, from_relays in [
        ([near, far], sd[[2, 1]]),
        ((dataset(near), dataset(far)), [sd[2], sd[1:2]]),
        ([(near.real, near.imag), far], (sd.real[[2, 1]], sd.imag[[2, 1]])),
    ]:
        problem = from_deepmimo(sd, to_relays, from_relays, block_size=2, **options)
        check_each_relay(problem, singles)
        assert problem.block_size == 2
    check_each_relay(from_deepmimo(sd, [near], sd[2], **options), singles[:1])
    for one_link in list(near), (near.real, near.imag):
        jax.tree.map(np.testing.assert_allclose, from_deepmimo(sd, one_link, sd[2], **options), singles[0])


def test_deepmimo_refuses_bad_relays():
    h = channel(4, 1, 1, 5)
    for to_relays, from_relays, message in [
        ([h, h], h[1], r"h_rd has \(1, 5\) users and subcarriers; expected \(2, 5\)"),
        ([h, h], [h[0], h[1], h[2]], "h_rd lists 3 relays, but h_sr lists 2"),
        ([h, h], [h[0], h[:2]], r"h_rd\[1\] has \(2, 5\)"),
        ([h, h[:3]], h[:2], r"h_sr\[1\] has \(3, 5\)"),
        (np.stack([h, h]), h[:2], "h_sr has shape.*pass a list"),
        ([h, dataset(h, freq_domain=0)], h[:2], r"h_sr\[1\] is in the time domain"),
        ([dataset(h), dataset(h, bandwidth=1)], h[:2], "differ in ofdm.bandwidth"),
    ]:
        with pytest.raises(ValueError, match=message):
            from_deepmimo(h, to_relays, from_relays, total_subcarriers=8, **POWERS)


def test_several_relays_trace():
    def gains(h, sources):
        links = h[0, :, :, :, 0].swapaxes(0, 1), [h[node, :, :, :, 0].swapaxes(0, 1) for node in (1, 2)]
        return (
            from_sionna(h, **RELAYS, **POWERS, sources=sources),
            from_deepmimo(*links, links[0][:2], total_subcarriers=8, sources=sources, **POWERS),
        )

    h, traced = channel(3, 1, 4, 1, 1, 5), jax.jit(gains)
    jax.tree.map(np.testing.assert_allclose, traced(h, np.array([2, 0])), gains(h, [2, 0]))
    assert np.isnan(traced(h, np.array([2, RELAYS["relay_tx"][1]]))[0].gain_sr).all()
