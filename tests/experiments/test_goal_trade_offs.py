from types import SimpleNamespace

import numpy as np
import pytest

from experiments import goals


def solution(rates, feasible):
    power = np.full((len(rates), 2), 0.25)
    return SimpleNamespace(
        user_rates=rates, feasible=feasible, source_power=power, relay_power=power, gap=None
    )


def test_every_mean_covers_the_draws_that_are_feasible_at_all_points():
    means = goals.common_means(
        {
            ("sum-rate", None): solution([[4, 0], [50, 0], [6, 2]], [True, True, True]),
            ("demands", 0.5): solution([[1, 1], [9, 9], [2, 2]], [True, False, True]),
        }
    )
    assert means.points["sum-rate", None] == pytest.approx(
        {"sum_rate": 6, "least_rate": 1, "jain": 0.65, "power": 1, "efficiency": 3}
    )
    figure = goals.plot_fairness(means)
    assert "the 2 of 3 draws" in figure.get_suptitle()
    assert [line.get_xydata().tolist() for line in figure.axes[0].lines] == [[[1.5, 3]], [[1, 6]]]
