import numpy as np
import pytest

import marc_jax as mj
from benchmarks.plan import hard_problem
from marc_jax.model.protocols import get_protocol
from marc_jax.search.effort import plan_effort


def effort(sources, subcarriers, max_nodes):
    return plan_effort(get_protocol("ndf"), sources, subcarriers, False, max_nodes, 5e-5)


@pytest.mark.parametrize("size", [(1, 1), (2, 4), (8, 64), (32, 273), (160, 3276)])
def test_more_nodes_never_mean_less_effort_and_at_last_mean_all_of_it(size):
    caps = [1, 2, 128, 1000, 10**5]
    plans = [effort(*size, cap) for cap in caps]
    assert all(1 <= plan.most_nodes <= cap for plan, cap in zip(plans, caps, strict=True))
    for field in zip(*((*plan[:3], -plan.useful_precision) for plan in plans), strict=True):
        assert list(field) == sorted(field)
    assert plans[-1].most_nodes > 1 and plans[-1].counts == (size[0] > 2)


def test_a_wider_gap_gets_more_nodes_and_both_parts_of_a_split_are_solved():
    plan, nodes = effort(8, 64, 128), np.arange(1, 129, dtype=np.int32)
    stops = [nodes[plan.is_spent(nodes, gap)][0] for gap in (1.1, 5, 20, 1e4)]
    assert stops == sorted(set(stops)) and stops[-1] == plan.most_nodes
    assert all(stop % 2 for stop in stops[:-1])


@pytest.mark.slow
@pytest.mark.accuracy
def test_stopping_early_shows_and_asking_for_more_gives_more():
    problem = hard_problem("cell_8", 64)
    usual, more = (mj.solve(problem, "ndf", mj.Dual(max_nodes=nodes)) for nodes in (128, 2048))
    np.testing.assert_array_equal(usual.converged, usual.gap <= mj.Dual().tolerance)
    assert usual.iterations.max() < 64 and usual.converged.mean() < more.converged.mean()
    assert more.gap.mean() < 0.7 * usual.gap.mean()
    assert (more.objective <= usual.upper_bound).all() and (usual.objective <= more.upper_bound).all()


@pytest.mark.parametrize(
    ("sources", "subcarriers"), [(2, 3), (16, 33), (32, 33), (16, 72), (400, 40), (160, 3276)]
)
def test_padding_changes_no_limit(sources, subcarriers):
    size = mj.Dual().shared_size(sources, subcarriers)
    count = None if size is None else np.float64(subcarriers)
    padded = plan_effort(get_protocol("ndf"), sources, size or subcarriers, False, 128, 5e-5, count)
    plain = plan_effort(get_protocol("ndf"), sources, subcarriers, False, 128, 5e-5)
    assert padded[1:] == plain[1:] and padded.capacity >= plain.most_nodes
