"""What can be shown of CUDA without a GPU: every device method lowers for it, and stays on the device."""

import itertools
import re

import jax
import jax.export
import numpy as np
import pytest

import marc_jax as mj
from tests.network_support import rough_networks
from tests.support import PROTOCOLS, cases, rough_problems

POWER = ["equal", "separate", "joint"]
METHODS = [*POWER, "gradient", "dual", "exhaustive"]
QUICK = list(zip(METHODS, ["adf", "cf", "ndf", "af", "direct", "direct"], strict=True))


@pytest.mark.parametrize(("method", "protocol"), cases(list(itertools.product(METHODS, PROTOCOLS)), QUICK))
@pytest.mark.costly
def test_lowers_for_cuda_without_callbacks_or_float64(method, protocol):
    # At this size `dual` also counts subcarriers.
    sources, subcarriers = (4, 4) if method == "exhaustive" else (9, 36)
    problem = rough_problems(0, 8, sources, subcarriers, np.float32)

    def run(fields, owner):
        problem = mj.Problem(*fields)
        if method in POWER:
            return jax.tree.leaves(mj.allocate_power(problem, protocol, owner, method))
        return jax.tree.leaves(mj.solve(problem, protocol, method))

    check_lowering(run, (jax.tree.leaves(problem), np.zeros((8, subcarriers), np.int32)))


@pytest.mark.parametrize("protocol", ["adf", pytest.param("af", marks=pytest.mark.slow)])
@pytest.mark.costly
def test_goals_lower_for_cuda_too(protocol):
    def run(fields):
        problem = mj.Problem(*fields, min_rate=0.1, total_budget=1.0)
        return jax.tree.leaves(mj.solve(problem, protocol, goal="max-min"))

    # At this size it counts, and lists only some subcarriers for swaps.
    check_lowering(run, (jax.tree.leaves(rough_problems(0, 8, 9, 70, np.float32)),))


@pytest.mark.parametrize("protocol", ["adf+two-slot", pytest.param("af+cf", marks=pytest.mark.slow)])
@pytest.mark.costly
def test_relays_blocks_and_mixtures_lower_for_cuda_too(protocol):
    def run(fields):
        return jax.tree.leaves(mj.solve(mj.Problem(*fields, block_size=3), protocol))

    check_lowering(run, (jax.tree.leaves(rough_networks(0, 8, 4, 20, 2, np.float32)),))


def check_lowering(run, inputs):
    exported = jax.export.export(jax.jit(run), platforms=["cuda"])(*inputs)
    text = re.sub(r"loc\(.*", "", exported.mlir_module())
    assert exported.platforms == ("cuda",) and "stablehlo.while" in text
    assert not re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv|custom_call)", text)
    # With x64 on, a Python number enters as a float64 scalar and is cast at once; XLA folds that away.
    assert not re.search(r"xf64>", text)
    jax.config.update("jax_enable_x64", False)
    try:
        assert "f64" not in re.sub(
            r"loc\(.*", "", jax.export.export(jax.jit(run), platforms=["cuda"])(*inputs).mlir_module()
        )
    finally:
        jax.config.update("jax_enable_x64", True)
