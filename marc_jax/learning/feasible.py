"""Differentiable maps from any real numbers, such as a network's outputs, to an allocation within budget."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from marc_jax.learning.spending import share_total
from marc_jax.model.problem import Problem, aligned_with, checked_problem
from marc_jax.model.rates import checked_relay, in_range, ownership
from marc_jax.model.resource_blocks import block_sums, over_subcarriers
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
        share: each source's part of each subcarrier; sums to 1 over the sources, and is alike within a
            resource block.
        source_power: each source's power on each subcarrier; sums to its budget, whatever its shares.
        relay_power: the relay's power on each subcarrier; sums to its budget over those that it serves.

    Where a `total_budget` is less than the nodes' budgets together, the powers sum to that instead.
    """

    share: Float[Array, "*batch K N"]
    source_power: Float[Array, "*batch K N"]
    relay_power: Float[Array, "*batch N"]


def softmax_allocation(
    problem: Problem, share_scores: Any, source_scores: Any, relay_scores: Any, *, relay: Any = None
) -> SoftAllocation:
    """Shares by a softmax over the sources, and each budget split by a softmax over the subcarriers.

    The scores are `[..., K, N]`, `[..., K, N]` and `[..., N]`. A score of -inf gets exactly 0.

    A resource block's share score is the mean of its subcarriers'. With several relays, `relay` `[..., N]`
    says which serves each subcarrier, and each splits its budget over its own; one with none spends nothing.

    A `total_budget` is divided among the nodes in proportion to budget · Σ exp(score), with none above its
    own budget. `min_rate` is not enforced.
    """
    problem = checked_problem(problem)
    return _allocation(
        problem, (share_scores, source_scores, relay_scores), relay, jax.nn.softmax, _softmax_powers
    )


def projected_allocation(
    problem: Problem, share_scores: Any, source_scores: Any, relay_scores: Any, *, relay: Any = None
) -> SoftAllocation:
    """The nearest allocation that spends every budget, for scores shaped as in `softmax_allocation`.

    Power scores count in units of the node's budget / N, so that a network need not know the unit of power
    or N. Unlike a softmax this reaches exact zeros, through which no gradient passes.

    A `total_budget` is first divided as in `softmax_allocation`, and each node's part stands for its budget.
    `min_rate` is not enforced.
    """
    problem = checked_problem(problem)
    return _allocation(
        problem, (share_scores, source_scores, relay_scores), relay, project_simplex, _projected_powers
    )


def _softmax_powers(scores: Array, budget: Array) -> Array:
    return jax.nn.softmax(scores) * budget


def _projected_powers(scores: Array, budget: Array) -> Array:
    count = scores.shape[-1]
    return project_simplex(scores, count) * (budget / count)


def _allocation(
    problem: Problem,
    scores: Sequence[Any],
    relay: Any,
    shares: Callable[..., Array],
    powers: Callable[[Array, Array], Array],
) -> SoftAllocation:
    share_scores, source_scores, relay_scores = _checked_scores(problem, *scores)
    relay = checked_relay(problem, relay)
    relay_scores, relay_budget = _relay_rows(problem, relay_scores, relay)
    source_budget, relay_budget = _spendable(problem, source_scores, relay_scores, relay_budget)
    relay_power = powers(relay_scores, relay_budget).sum(-2)
    return SoftAllocation(
        over_subcarriers(shares(share_scores, axis=-2), problem.block_size, problem.subcarriers),
        powers(source_scores, source_budget),
        relay_power if relay is None else jnp.where(in_range(relay, problem.relays), relay_power, jnp.nan),
    )


def checked_allocation(problem: Problem, share: Any, source_power: Any, relay_power: Any) -> SoftAllocation:
    given = dict(zip(SoftAllocation._fields, (share, source_power, relay_power), strict=True))
    for name, value in given.items():
        check_non_negative(name, named_reals(name, value).array)
    return SoftAllocation(*_shaped_like_gains(problem, given))


def _relay_rows(problem: Problem, scores: Array, relay: Array | None) -> tuple[Array, Array]:
    """Each relay's scores `[..., R, N]`, which are -inf where another serves, and its budget `[..., R]`."""
    rows, budget = scores[..., None, :], problem.relay_budget.astype(scores.dtype)
    budget = budget if problem.has_relay_axis else budget[..., None]
    if problem.relays == 1:
        return rows, budget
    assert relay is not None
    rows = jnp.where(ownership(relay, problem.relays), rows, -jnp.inf)
    # An idle relay splits a budget of 0 evenly, since a row of -inf would give NaN.
    is_idle = (rows == -jnp.inf).all(-1)
    return jnp.where(is_idle[..., None], 0, rows), jnp.where(is_idle, 0, budget)


def _spendable(
    problem: Problem, source_scores: Array, relay_scores: Array, relay_budget: Array
) -> tuple[Array, Array]:
    """What the sources and the relays spend, `[..., K, 1]` and `[..., R, 1]`, in the scores' precision."""
    dtype = source_scores.dtype
    source_budget = problem.source_budget.astype(dtype)
    if problem.total_budget is None:
        return source_budget[..., None], relay_budget[..., None]
    levels = jax.nn.logsumexp(jnp.concatenate([source_scores, relay_scores], -2), -1)
    budgets = jnp.concatenate([source_budget, relay_budget], -1)
    spent = share_total(problem.total_budget.astype(dtype), budgets, levels)[..., None]
    return spent[..., : problem.sources, :], spent[..., problem.sources :, :]


def _checked_scores(problem: Problem, *scores: Any) -> list[Array]:
    """The share scores come back with one entry for each resource block."""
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
    return [_block_means(arrays[0], problem.block_size), *arrays[1:]]


def _block_means(share_scores: Array, size: int) -> Array:
    if size == 1:
        return share_scores
    subcarriers = share_scores.shape[-1]
    lengths = np.minimum(size, subcarriers - np.arange(subcarriers) // size * size)
    # Dividing first keeps the sum of large scores within range.
    means = block_sums(
        share_scores / jnp.broadcast_to(lengths.astype(share_scores.dtype), share_scores.shape), size
    )
    if not is_traced(means) and (np.asarray(means) == -np.inf).all(-2).any():
        raise ValueError(
            f"share_scores is -inf for every source somewhere in one block of {size} subcarriers; "
            "at least one source must be finite on all of them"
        )
    return means


def _shaped_like_gains(problem: Problem, given: dict[str, Any]) -> list[Array]:
    """Two `[..., K, N]` arrays and one `[..., N]`, in the widest precision among them and the gains."""
    check_backend()
    given = dict(zip(given, aligned_with(problem, given, ("BKN", "BKN", "BN")), strict=True))
    arrays = {name: real_array(name, value) for name, value in given.items()}
    typed = (value if isinstance(value, int | float) else arrays[name] for name, value in given.items())
    dtype = widest_float(problem.gain_sd, *typed)
    per_source = problem.gain_sd.shape, "[..., K, N]"
    per_subcarrier = (*problem.batch_shape, problem.subcarriers), "[..., N]"
    return [
        jnp.asarray(broadcast(name, array, *layout), dtype)
        for (name, array), layout in zip(
            arrays.items(), (per_source, per_source, per_subcarrier), strict=True
        )
    ]
