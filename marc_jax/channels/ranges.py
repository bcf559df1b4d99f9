"""How large and how small a model's numbers get, worked out on the host before any draw."""

from typing import Any

import numpy as np

from marc_jax.channels.fading import Model
from marc_jax.channels.geometry import squared_length


def check_range(model: Model, dtype: np.dtype, may_be_silent: bool) -> None:
    """Refuse what would silently become infinite or zero, with six decades left for the fading."""
    budgets = _link_budgets(model)
    if may_be_silent:
        budgets = budgets[budgets != 0]
    decay, unit_gain = _gain_factors(model)
    levels = "path_loss_db, reference_distance_m and noise_dbm_per_hz"
    for name, cause, values in (
        ("a link's mean gain", "the positions and path_loss_exponent", decay),
        ("a link's gain at 1 m", levels, unit_gain),
        ("a link's mean gain", f"the positions, {levels}", decay * unit_gain),
        ("a budget", "snr_db and the budgets", budgets),
    ):
        _check_within(name, cause, values, dtype)


def check_limits(model: Model, dtype: np.dtype, may_be_silent: bool) -> None:
    """The same for the demands and the total budget."""
    if model.min_rate is not None:
        _check_within("a demand", "min_rate", model.min_rate[model.min_rate != 0], dtype)
    if model.total_budget is not None and not (may_be_silent and model.total_budget == 0):
        _check_within("the total budget", "its unit", np.atleast_1d(model.total_budget), dtype)


def _check_within(name: str, cause: str, values: Any, dtype: np.dtype) -> None:
    info = np.finfo(dtype)
    outside = ~((values > float(info.tiny) * 1e6) & (values < float(info.max) * 1e-6))
    if outside.any():
        raise ValueError(f"{name} is {values[outside][0]:g}, too extreme for {dtype}; check {cause}")


def largest_gain_times_budget(model: Model) -> float:
    decay, unit_gain = _gain_factors(model)
    return float((decay * unit_gain * _link_budgets(model)).max())


def _link_budgets(model: Model) -> np.ndarray:
    return np.concatenate([np.tile(model.source_budget, 1 + model.relay_budget.size), model.relay_budget])


def _gain_factors(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Each link's d^-α and its gain at length 1. In a sector, d^-α has a row for the least and the most d."""
    squared = squared_length(model.offsets)
    if model.sector is not None:
        inner, outer, _ = model.sector
        # Every source is in the ring, whatever the angle.
        dropped, fixed = np.split(squared, [-model.relay_budget.size])
        to_apex = np.sqrt(dropped)
        extremes = np.stack([np.maximum(inner - to_apex, to_apex - outer), to_apex + outer])
        squared = np.hstack([np.maximum(extremes, model.min_distance) ** 2, np.stack([fixed, fixed])])
    unit_gain = np.ones(len(model.offsets)) if model.unit_gain is None else np.asarray(model.unit_gain)
    return squared ** (-model.exponent / 2), unit_gain
