"""How large and how small a model's numbers get, worked out on the host before any draw."""

import numpy as np

from marc_jax.channels.fading import Model
from marc_jax.channels.geometry import squared_length


def check_range(model: Model, dtype: np.dtype, budgets_given: bool) -> None:
    """Refuse what would silently become infinite or zero, with six decades left for the fading."""
    info = np.finfo(dtype)
    budgets = np.append(model.source_budget, model.relay_budget)
    if budgets_given:
        budgets = budgets[budgets != 0]
    for name, cause, values in (
        ("a link's mean gain", "the positions and path_loss_exponent", _mean_gains(model)),
        ("a budget", "snr_db and the budgets", budgets),
    ):
        outside = ~((values > float(info.tiny) * 1e6) & (values < float(info.max) * 1e-6))
        if outside.any():
            raise ValueError(f"{name} is {values[outside][0]:g}, too extreme for {dtype}; check {cause}")


def largest_gain_times_budget(model: Model) -> float:
    budgets = np.concatenate([model.source_budget, model.source_budget, [model.relay_budget]])
    return float((_mean_gains(model) * budgets).max())


def _mean_gains(model: Model) -> np.ndarray:
    return squared_length(model.offsets) ** (-model.exponent / 2)
