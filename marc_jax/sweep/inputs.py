"""What a sweep reads besides its config: a file of channels, and users' code."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from marc_jax.io.channel_file import ChannelFile, file_digest
from marc_jax.model.limits import check_demands
from marc_jax.solve import code_digests, get_method
from marc_jax.sweep.config import GOAL_DEFAULTS, SweepConfig, axis_values, goal_at, point_text
from marc_jax.sweep.config_values import located

#: For each of the users' methods, the SHA-256 of each of its files.
CodeDigests = dict[str, dict[str, str]]


class Digests(NamedTuple):
    """These decide the numbers as much as the config does."""

    channels: str | None
    code: CodeDigests


NO_DIGESTS = Digests(None, {})


def load_methods(config: SweepConfig, home: Path) -> tuple[Any, ...]:
    """This imports users' modules, from `home` if they are there."""
    return tuple(get_method(name, config.options.get(name), home) for name in config.methods)


def channels_at(config: SweepConfig, index: tuple[int, ...], home: Path) -> ChannelFile:
    """The file with the values of the point that has the `index`-th value of each axis."""
    varied = {name: x for name, x in axis_values(config, index).items() if name not in GOAL_DEFAULTS}
    options, goal = {**(config.channels or {}), **varied}, goal_at(config, index)
    path, where = home / Path(options.pop("file")).expanduser(), point_text(config, index)
    with located(f"{path}, at {where}" if where else str(path), known=f"{path}: "):
        channels = ChannelFile(path, one_power_unit=bool(goal.formula().per_power), **options)
        if "min_rate" not in channels.variables:
            check_demands(np.asarray(options.get("min_rate") or 0), goal)
        # A wrong budget or unit shows in any realisation, and so before any work.
        channels.read(0, 1, config.precision)
    return channels


def completed(config: SweepConfig, channels: ChannelFile) -> SweepConfig:
    """With what the file decides, so that summaries and plots never need the file."""
    assert config.channels is not None
    count = config.realisations or channels.realisations
    if count > channels.realisations:
        raise ValueError(f"realisations is {count:,}, but {channels.path} holds {channels.realisations:,}")
    table = dict(config.channels)
    if read := {
        field: name for field, name in channels.variables.items() if field in ("weights", "min_rate")
    }:
        table["names"] = table.get("names", {}) | read
    return dataclasses.replace(config, realisations=count, channels=table)


def digests_of(config: SweepConfig, methods: Sequence[Any], channels: ChannelFile | None) -> Digests:
    code = {name: code_digests(method) for name, method in zip(config.methods, methods, strict=True)}
    content = None if channels is None else file_digest(channels.path)
    return Digests(content, {name: files for name, files in code.items() if files})


def changed_files(old: CodeDigests, new: CodeDigests) -> dict[str, list[str]]:
    """For each method of both whose code differs, the files that do."""
    return {
        method: sorted({name for name, _ in old[method].items() ^ files.items()})
        for method, files in new.items()
        if old.get(method, files) != files
    }
