"""`from_sionna` on channels that Sionna computes."""

import importlib.util

import numpy as np
import pytest

from marc_jax.io import from_sionna

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        importlib.util.find_spec("sionna") is None, reason="needs the interop extra: make test-interop"
    ),
]

NOISE, CARRIER, SPACING, LIGHT = 1e-13, 3.5e9, 1e6, 299_792_458
OPTIONS = {"destination": 1, "relay_rx": 0, "relay_tx": 1}
OPTIONS |= {"noise_power": NOISE, "source_budget": 1, "relay_budget": 1}
#: The relay's two ends stand a metre apart, since a path needs a length.
TRANSMITTERS = np.array([[-40, 3, 2], [0, 1, 8], [-25, -4, 1.5]])
RECEIVERS = np.array([[0, 0, 8], [45, 2, 12]])


@pytest.fixture(scope="module")
def rt():
    import drjit

    # With an older LLVM, compiling aborts the whole process.
    if not drjit.has_backend(drjit.JitBackend.CUDA) and drjit.detail.llvm_version() < (19,):
        pytest.skip("Sionna RT needs LLVM 19 or newer on the CPU: apt install libllvm19")
    import sionna.rt

    return sionna.rt


def traced_paths(rt, scene_file=None, rx_antennas=1):
    scene = rt.load_scene(scene_file)
    scene.frequency = CARRIER
    scene.tx_array, scene.rx_array = (
        rt.PlanarArray(num_rows=1, num_cols=count, pattern="iso", polarization="V")
        for count in (1, rx_antennas)
    )
    for kind, places in (rt.Transmitter, TRANSMITTERS), (rt.Receiver, RECEIVERS):
        for index, place in enumerate(places):
            scene.add(kind(f"{kind.__name__}{index}", place.tolist()))
    return rt.PathSolver()(scene, max_depth=2, samples_per_src=20_000)


def check_links(problem, gains, rtol):
    """`gains` is `[..., rx, tx, subcarrier]`."""
    np.testing.assert_allclose(problem.gain_sd, gains[..., 1, [0, 2], :], rtol=rtol)
    np.testing.assert_allclose(problem.gain_sr, gains[..., 0, [0, 2], :], rtol=rtol)
    np.testing.assert_allclose(problem.gain_rd, gains[..., 1, 1, :], rtol=rtol)


@pytest.mark.parametrize("out_type", ["drjit", "numpy", "jax", "torch"])
@pytest.mark.parametrize(("rx_antenna", "array_gain"), [(2, 1), ("combine", 4)])
def test_free_space_follows_friis(rt, out_type, rx_antenna, array_gain):
    paths = traced_paths(rt, rx_antennas=4)
    h = paths.cfr(rt.subcarrier_frequencies(8, SPACING), num_time_steps=2, out_type=out_type)
    problem = from_sionna(h, **OPTIONS, rx_antenna=rx_antenna)
    distance = np.linalg.norm(RECEIVERS[:, None] - TRANSMITTERS, axis=-1)
    friis = array_gain * (LIGHT / (4 * np.pi * CARRIER * distance)) ** 2 / NOISE
    check_links(problem, np.broadcast_to(friis[..., None], (2, 2, 3, 8)), rtol=1e-5)


def test_a_street_fades_as_its_paths_add_up(rt):
    paths = traced_paths(rt, rt.scene.simple_street_canyon)
    frequencies = rt.subcarrier_frequencies(16, SPACING)
    problem = from_sionna(paths.cfr(frequencies), **OPTIONS)
    amplitude, delay = paths.cir(out_type="numpy")
    turns = delay.astype(float)[..., None] * np.asarray(frequencies, float)
    h = (amplitude[:, 0, :, 0] * np.exp(-2j * np.pi * turns)).sum(-2)
    check_links(problem, abs(h[None]) ** 2 / NOISE, rtol=1e-4)
    assert (problem.gain_sd.max(-1) > 1.5 * problem.gain_sd.min(-1)).any()


def test_phy_tensors_that_need_gradients():
    import torch
    from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies

    rng = np.random.default_rng(0)
    # [batch, rx, rx_ant, tx, tx_ant, path, time]
    amplitude = 1e-6 * np.exp(2j * np.pi * rng.random((5, 2, 1, 3, 1, 2, 4)))
    amplitude[..., 1, :] *= 0.5
    delay = rng.uniform(0, 1e-7, (5, 2, 3, 2))
    frequencies = subcarrier_frequencies(8, SPACING)
    tensors = torch.tensor(amplitude, dtype=torch.complex64), torch.tensor(delay, dtype=torch.float32)
    h = cir_to_ofdm_channel(frequencies, *(x.to(frequencies.device).requires_grad_() for x in tensors))
    phases = np.exp(-2j * np.pi * delay[..., None] * SPACING * np.arange(-4, 4))
    expected = np.einsum("brxpt,brxpn->btrxn", amplitude[:, :, 0, :, 0], phases)
    assert h.requires_grad
    check_links(from_sionna(h, **OPTIONS), abs(expected) ** 2 / NOISE, rtol=1e-5)
