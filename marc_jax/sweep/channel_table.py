"""The `[channels]` table of a config: a file, and how `load_problem` is to read it."""

import inspect
import os
from collections.abc import Mapping
from typing import Any

from marc_jax.io.problems import load_problem
from marc_jax.sweep.config_values import plain

#: `one_power_unit` follows from the goal.
CHANNEL_DEFAULTS = {"file": None} | {
    name: parameter.default
    for name, parameter in inspect.signature(load_problem).parameters.items()
    if name not in ("path", "one_power_unit")
}
#: The keys that can be axes too.
CHANNEL_AXES = (
    "source_budget",
    "relay_budget",
    "total_budget",
    "noise_power",
    "weights",
    "min_rate",
    "block_size",
)


def tidy_channels(table: Mapping[str, Any]) -> dict[str, Any]:
    if table.get("file") in (None, ""):
        raise ValueError('[channels] needs a file, such as file = "channels.h5"')
    return {key: _tidy_value(key, value) for key, value in table.items() if value is not None}


def check_unlabelled(key: str, value: Any) -> None:
    if getattr(value, "dims", ()):
        raise ValueError(f"{key} has named axes, which a config cannot keep; store it in the channel file")


def _tidy_value(key: str, value: Any) -> Any:
    if key == "names":
        if not isinstance(value, Mapping):
            raise ValueError(f'names must be a table, such as {{ h_sd = "direct" }}, got {value!r:.80}')
        return {_text("a key of names", field): _text(f"names.{field}", x) for field, x in value.items()}
    if key in ("file", "axes", "struct"):
        return _text(key, os.fspath(value) if isinstance(value, os.PathLike) else value)
    if isinstance(CHANNEL_DEFAULTS[key], bool) and not isinstance(value, bool):
        raise ValueError(f"{key} must be true or false, got {value!r:.80}")
    check_unlabelled(key, value)
    return plain(key, value)


def _text(key: str, value: object) -> str:
    if not isinstance(value, str):
        advice = "; a sweep's own axes go in a table [axes]" if key == "axes" else ""
        raise ValueError(f"{key} in [channels] must be text, got {value!r:.80}{advice}")
    return value
