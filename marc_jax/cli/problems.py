"""From flags to the problem that `marc-jax solve` works on."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from marc_jax.channels import Scenario
from marc_jax.channels.scenario import gains_per_realisation, written_scenario
from marc_jax.cli.values import flag, literal
from marc_jax.model.problem import Problem, checked_problem
from marc_jax.model.validation import known_name

_GAINS_A_PIECE = 2**24


def build_scenario(flags: Mapping[str, Any], settings: Mapping[str, str]) -> Scenario:
    """`flags` are the fields that have a flag of their own, and `settings` come from `--set`."""
    fields = {name: value for name, value in flags.items() if value is not None}
    for name, text in settings.items():
        name = known_name("scenario field", name, (field.name for field in dataclasses.fields(Scenario)))
        if name in fields:
            raise ValueError(f"{name} is given twice, by {flag(name)} and by --set")
        fields[name] = literal(text)
    return written_scenario(fields)


def sample_to_host(scenario: Scenario, seed: int, count: int, precision: str) -> Problem:
    """Sampled in pieces, so that the batch need not fit the device."""
    key, gains = jax.random.key(seed), gains_per_realisation(scenario)
    # Owners, two powers and any relays, which exist twice while their blocks are joined.
    results = 2 * (3 + (scenario.relays > 1)) * scenario.subcarriers + 8 * scenario.sources
    _check_memory(count, (gains + results) * np.dtype(precision).itemsize)
    size = min(count, max(_GAINS_A_PIECE // gains, 1))
    whole: list[np.ndarray] = []
    for start in range(0, count, size):
        # The last piece overlaps the one before, which saves compiling for a second size.
        start = min(start, count - size)
        piece, structure = jax.tree.flatten(scenario.sample(key, size, start=start, dtype=precision))
        whole = whole or [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in piece]
        for array, leaf in zip(whole, piece, strict=True):
            array[start : start + size] = leaf
    return checked_problem(jax.tree.unflatten(structure, whole))


def _check_memory(count: int, bytes_each: int) -> None:
    if not hasattr(os, "sysconf"):
        return
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if count * bytes_each > memory:
        raise ValueError(
            f"{count:,} realisations of this size do not fit this machine's memory, which holds about "
            f"{memory // bytes_each:,}. Use marc-jax sweep, which works in chunks"
        )


def allow_precision(dtype: Any) -> None:
    if np.dtype(dtype) == np.float64:
        jax.config.update("jax_enable_x64", True)
