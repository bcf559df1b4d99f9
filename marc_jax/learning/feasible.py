"""Differentiable maps from any real numbers, such as a network's outputs, to an allocation within budget."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from marc_jax.learning.spending import share_total
from marc_jax.model.problem import Problem, aligned_with, checked_problem
from marc_jax.model.validation import (
    broadcast,
    check_non_negative,
    first_entry,
    is_traced,
    named_reals,
    real_array,
)
from marc_jax.numerics.backend import check_backend
from marc_jax.numerics.projection import project_simplex
from marc_jax.numerics.promotion import widest_float


class SoftAllocation(NamedTuple):
    """An allocation whose subcarriers are shared. `relaxed_rate(problem, protocol, *allocation)` rates it.

    Attributes:
        share: each source's part of each subcarrier; sums to 1 over the sources.
        source_power: each source's power on each subcarrier; sums to its budget, whatever its shares.
        relay_power: the relay's power on each subcarrier; sums to its budget.

    Where a `total_budget` is less than the nodes' budgets together, the powers sum to that instead.
    """

    share: Float[Array, "*batch K N"]
    source_power: Float[Array, "*batch K N"]
    relay_power: Float[Array, "*batch N"]


def softmax_allocation(
    problem: Problem, share_scores: Any, source_scores: Any, relay_scores: Any
) -> SoftAllocation:
    """Shares by a softmax over the sources, and each budget split by a softmax over the subcarriers.

    The scores are `[..., K, N]`, `[..., K, N]` and `[..., N]`. A score of -inf gets exactly 0.

    A `total_budget` is divided among the nodes in proportion to budget · Σ exp(score), with none above its
    own budget. `min_rate` is not enforced.
    """
    problem = checked_problem(problem)
    share, source, relay = _checked_scores(problem, share_scores, source_scores, relay_scores)
    source_budget, relay_budget = _spendable(problem, source, relay)
    return SoftAllocation(
        jax.nn.softmax(share, axis=-2),
        jax.nn.softmax(source) * source_budget,
        jax.nn.softmax(relay) * relay_budget,
    )


def projected_allocation(
    problem: Problem, share_scores: Any, source_scores: Any, relay_scores: Any
) -> SoftAllocation:
    """The nearest allocation that spends every budget, for scores shaped as in `softmax_allocation`.

    Power scores count in units of the node's budget / N, so that a network need not know the unit of power
    or N. Unlike a softmax this reaches exact zeros, through which no gradient passes.

    A `total_budget` is first divided as in `softmax_allocation`, and each node's part stands for its budget.
    `min_rate` is not enforced.
    """
    problem = checked_problem(problem)
    share, source, relay = _checked_scores(problem, share_scores, source_scores, relay_scores)
    count, (source_budget, relay_budget) = problem.subcarriers, _spendable(problem, source, relay)
    return SoftAllocation(
        project_simplex(share, axis=-2),
        project_simplex(source, count) * (source_budget / count),
        project_simplex(relay, count) * (relay_budget / count),
    )


def checked_allocation(problem: Problem, share: Any, source_power: Any, relay_power: Any) -> SoftAllocation:
    given = dict(zip(SoftAllocation._fields, (share, source_power, relay_power), strict=True))
    for name, value in given.items():
        check_non_negative(name, named_reals(name, value).array)
    return SoftAllocation(*_shaped_like_gains(problem, given))


def _spendable(problem: Problem, source_scores: Array, relay_scores: Array) -> tuple[Array, Array]:
    """What the sources and the relay spend, `[..., K, 1]` and `[..., 1]`, in the scores' precision."""
    dtype = source_scores.dtype
    source, relay = problem.source_budget.astype(dtype), problem.relay_budget[..., None].astype(dtype)
    if problem.total_budget is None:
        return source[..., None], relay
    levels = jax.nn.logsumexp(jnp.concatenate([source_scores, relay_scores[..., None, :]], -2), -1)
    spent = share_total(problem.total_budget.astype(dtype), jnp.concatenate([source, relay], -1), levels)
    return spent[..., :-1, None], spent[..., -1:]


def _checked_scores(problem: Problem, *scores: Any) -> list[Array]:
    given = dict(zip(("share_scores", "source_scores", "relay_scores"), scores, strict=True))
    arrays = _shaped_like_gains(problem, given)
    for name, array, axis in zip(given, arrays, (-2, -1, -1), strict=True):
        if is_traced(array):
            continue
        values = np.asarray(array)
        if (wrong := ~(values < np.inf)).any():
            raise ValueError(f"{first_entry(name, wrong)} is {values[wrong][0]}")
        if (values == -np.inf).all(axis).any():
            choice = "source of a subcarrier" if axis == -2 else "subcarrier of a node"
            raise ValueError(f"{name} is -inf for every {choice}; at least one must be finite")
    return arrays


def _shaped_like_gains(problem: Problem, given: dict[str, Any]) -> list[Array]:
    """Two `[..., K, N]` arrays and one `[..., N]`, in the widest precision among them and the gains."""
    check_backend()
    given = dict(zip(given, aligned_with(problem, given, ("BKN", "BKN", "BN")), strict=True))
    arrays = {name: real_array(name, value) for name, value in given.items()}
    typed = (value if isinstance(value, int | float) else arrays[name] for name, value in given.items())
    dtype = widest_float(problem.gain_sd, *typed)
    per_source, per_subcarrier = (problem.gain_sd.shape, "[..., K, N]"), (problem.gain_rd.shape, "[..., N]")
    return [
        jnp.asarray(broadcast(name, array, *layout), dtype)
        for (name, array), layout in zip(
            arrays.items(), (per_source, per_source, per_subcarrier), strict=True
        )
    ]
