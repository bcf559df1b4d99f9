"""Each experiment in its quick mode. They share one compilation of `dual`: AF, K = 2, N = 64, float32."""

import json

import jax
import numpy as np
import pytest
from matplotlib.image import imread

from experiments.learning import fairness, network, relay_position
from tests.learning.differences import random_problem


def run_quickly(experiment, folder):
    name = experiment.__name__.rpartition(".")[2]
    experiment.main(folder / "out", quick=True)
    assert imread(folder / "out" / f"{name}.png").std() > 0
    return json.loads((folder / "out" / f"{name}.json").read_text())


@pytest.mark.costly
def test_network_learns_to_beat_equal_powers(tmp_path, lenient_adam):
    scores = run_quickly(network, tmp_path)["scores"]["64"]
    assert scores["greedy+equal"]["percent"] < scores["network"]["percent"] < 100
    assert scores["greedy+equal"]["percent"] < scores["greedy+separate"]["percent"] < 100


def test_network_is_equivariant_at_another_size():
    layers, problem = network.new_network(np.random.default_rng(0)), random_problem()
    rows, columns = [2, 0, 1], [3, 4, 0, 2, 1]

    def shuffled(tree):
        index = {(3, 5): np.ix_(rows, columns), (5,): columns, (3,): rows, (): ()}
        return jax.tree.map(lambda leaf: np.asarray(leaf)[index[leaf.shape]], tree)

    allocate = jax.jit(network.allocate)
    for before, after in zip(
        shuffled(allocate(layers, problem)), allocate(layers, shuffled(problem)), strict=True
    ):
        assert before.std() > 1e-3
        np.testing.assert_allclose(after, before, rtol=1e-9)


@pytest.mark.costly
def test_ascent_reaches_the_grids_best(tmp_path, lenient_adam):
    results = run_quickly(relay_position, tmp_path)
    assert results["start"]["rate"] < 0.9 * results["grid"]["rate"]
    assert results["ascent"]["rate"] > 0.999 * results["grid"]["rate"]


@pytest.mark.costly
def test_adapted_weights_end_the_starvation(tmp_path):
    results = run_quickly(fairness, tmp_path)
    before, after = results["before"], results["after"]
    assert before["user_rates"][0] < 0.05 * before["user_rates"][1]
    assert np.prod(after["user_rates"]) > 2 * np.prod(before["user_rates"])
    assert after["sum_rate"] < before["sum_rate"]
    far, near = after["user_rates"]
    np.testing.assert_allclose(after["jain"], (far + near) ** 2 / (2 * (far**2 + near**2)))
    assert after["jain"] > before["jain"] + 0.1
