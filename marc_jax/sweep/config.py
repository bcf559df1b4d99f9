"""What a sweep computes, checked before any work starts."""

import dataclasses
import json
import math
import numbers
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from marc_jax.channels import Scenario
from marc_jax.channels.fields import first_relays
from marc_jax.channels.scenario import largest_mean_snr, written_scenario
from marc_jax.model.goals import GOALS, EnergyEfficiency, Goal, get_goal
from marc_jax.model.limits import check_demands
from marc_jax.model.protocols import get_protocol
from marc_jax.model.scaling import MAX_SNR
from marc_jax.model.validation import check_count, check_positive, known_name
from marc_jax.runtime.devices import enable_x64
from marc_jax.solve import get_method, method_name, name_of_function
from marc_jax.sweep.channel_table import CHANNEL_AXES, CHANNEL_DEFAULTS, check_unlabelled, tidy_channels
from marc_jax.sweep.config_values import as_written, distinct, listed, located, plain, value_text

MAX_REALISATIONS = 10**9
MAX_POINTS = 10**5
MAX_SOLUTIONS = 10**10
#: A Rayleigh fade exceeds its mean this many times once in 1e13 draws.
_FADING_HEADROOM = 30

_SCENARIO_DEFAULTS = {field.name: field.default for field in dataclasses.fields(Scenario) if field.init}
#: The keys that stand at the top of a config, and can be axes too.
GOAL_DEFAULTS = {"goal": "sum-rate", "circuit_power": None}


class _Unsaid(int):
    """A default that can be told from the same number given."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class SweepConfig:
    """A sweep: every protocol and method, at every combination of the axes' values. The keys of the file.

    Attributes:
        realisations: fading draws at each point. With `channels`, the file's first so many; by default, or
            if None, all of them.
        protocols: protocol names, or mixtures such as "adf+cf".
        methods: method names. A user's function is "module:function", or the function itself if it stands at
            the top level of its module.
        seed: the draws are those of `scenario.sample(jax.random.key(seed), realisations)`. It also decides
            the methods' keys.
        scenario: `Scenario` fields that are the same at every point.
        axes: what varies, each with its values: `Scenario` fields, `goal` and `circuit_power`.
            An axis overrides the fixed value. Along `relays`, a point takes the first R entries of
            the fields that list one for each relay. With `channels`, the budgets, `noise_power`,
            `weights`, `min_rate` and `block_size` take the place of `Scenario` fields.
        options: for a name in `methods`, the fields of its method object, or a function's keyword arguments.
        precision: "float32" or "float64".
        bound: also compute the bound for the methods that do not prove one.
        outage: the share of realisations below the summary's `outage_rate`.
        title: the plots' title.
        goal: a goal's name. Its demands and total budget are fields of the scenario.
        circuit_power: for the goal "energy-efficiency", in the unit of the budgets.
        channels: in place of `scenario`: a `file` of channels, and `load_problem`'s options.
    """

    realisations: Any = _Unsaid(1000)
    protocols: Sequence[str] = ("af",)
    methods: Sequence[Any] = ("dual",)
    seed: int = 0
    scenario: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    axes: Mapping[str, Sequence[Any]] = dataclasses.field(default_factory=dict)
    options: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    precision: str = "float32"
    bound: bool = False
    outage: float = 0.05
    title: str = ""
    goal: Any = "sum-rate"
    circuit_power: float | None = None
    channels: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        scenario = _table("scenario", self.scenario, _SCENARIO_DEFAULTS)
        channels = None if self.channels is None else _channels(self.channels, scenario, self.axes)
        axes = _table(
            "axes", self.axes, [*(CHANNEL_AXES if channels else _SCENARIO_DEFAULTS), *GOAL_DEFAULTS]
        )
        takes_all = channels and (self.realisations is None or isinstance(self.realisations, _Unsaid))
        methods = distinct("methods", [_method_name(name) for name in listed(self.methods)])
        tidy = {
            "realisations": None if takes_all else plain("realisations", self.realisations),
            "protocols": distinct("protocols", [get_protocol(p).name for p in listed(self.protocols)]),
            "methods": methods,
            "seed": plain("seed", self.seed),
            "scenario": {name: plain(name, value) for name, value in scenario.items()},
            "channels": channels,
            "axes": {name: _axis(name, values) for name, values in axes.items()},
            "options": _options(self.options, methods),
            "precision": known_name("precision", self.precision, ("float32", "float64")),
            "outage": plain("outage", self.outage),
            **_goal_keys(self.goal, self.circuit_power),
        }
        for name, value in tidy.items():
            object.__setattr__(self, name, value)
        if not takes_all:
            check_count("realisations", self.realisations, most=MAX_REALISATIONS)
        check_count("seed", self.seed, least=0, most=2**32 - 1)
        if not isinstance(self.bound, bool):
            raise ValueError(f"bound must be true or false, got {self.bound!r}")
        if not isinstance(self.outage, float) or not 0 < self.outage < 1:
            raise ValueError(f"outage must be a probability between 0 and 1, got {self.outage!r}")
        if not isinstance(self.title, str):
            raise ValueError(f"title must be text, got {self.title!r}")
        _check_goals(values_of(self, "goal"), values_of(self, "circuit_power"), self.precision)
        points = math.prod(len(values) for values in self.axes.values())
        check_count("the number of points (combinations of axis values)", points, most=MAX_POINTS)
        check_count(
            "the sweep's size (points x protocols x methods x realisations)",
            points * len(self.protocols) * len(methods) * (self.realisations or 1),
            most=MAX_SOLUTIONS,
        )
        if any(isinstance(value, numbers.Real) for value in self.axes.get("weights", ())):
            warnings.warn(
                "each number on the axis weights is a point at which all sources have that weight; "
                "for one weight a source, write a list of lists, such as [[1, 1], [1, 2]]",
                stacklevel=2,
            )


def config_from_mapping(mapping: Mapping[str, Any]) -> SweepConfig:
    keys = [field.name for field in dataclasses.fields(SweepConfig)]
    for key in mapping:
        if key in CHANNEL_DEFAULTS and key not in keys and ("channels" in mapping or key == "file"):
            raise ValueError(f"{key} belongs under [channels]")
        if key in _SCENARIO_DEFAULTS:
            raise ValueError(f"{key} belongs under [scenario], or with a list of values under [axes]")
    return SweepConfig(**_table("the config", mapping, keys))


def axis_values(config: SweepConfig, index: tuple[int, ...]) -> dict[str, Any]:
    return {name: values[i] for (name, values), i in zip(config.axes.items(), index, strict=True)}


def values_of(config: SweepConfig, name: str) -> tuple[Any, ...]:
    """Every value that something which can be an axis takes in the sweep."""
    if name in config.axes:
        return tuple(config.axes[name])
    if name in GOAL_DEFAULTS:
        return (getattr(config, name),)
    if config.channels:
        return (config.channels.get(name),)
    return (config.scenario.get(name, _SCENARIO_DEFAULTS[name]),)


def is_from_file(config: SweepConfig, field: str) -> bool:
    """Whether the channel file gives the `weights` or `min_rate`, which a stored config has in `names`."""
    return field in (config.channels or {}).get("names", ()) and values_of(config, field) == (None,)


def has_demands(config: SweepConfig) -> bool:
    return is_from_file(config, "min_rate") or any(np.any(x) for x in values_of(config, "min_rate"))


def point_text(config: SweepConfig, index: tuple[int, ...]) -> str:
    return ", ".join(f"{name} = {value_text(value)}" for name, value in axis_values(config, index).items())


def goal_at(config: SweepConfig, index: tuple[int, ...]) -> Goal:
    keys = {"goal": config.goal, "circuit_power": config.circuit_power} | axis_values(config, index)
    return get_goal(keys["goal"], keys["circuit_power"] if keys["goal"] == EnergyEfficiency.name else None)


def scenario_at(config: SweepConfig, index: tuple[int, ...]) -> Scenario:
    """The scenario of the point with the `index`-th value of each axis."""
    varied, where = axis_values(config, index), point_text(config, index)
    with located(f"at {where}" if where else "in [scenario]"):
        fields = {name: value for name, value in varied.items() if name not in GOAL_DEFAULTS}
        written = {**config.scenario, **fields}
        # So that one list of sites serves every count, and each point adds relays to the one before.
        scenario = written_scenario(first_relays(written) if "relays" in varied else written)
        check_demands(
            None if scenario.min_rate is None else np.asarray(scenario.min_rate), goal_at(config, index)
        )
        # Sampling refuses values that the precision cannot hold. Tracing it finds them before any work.
        with use_precision(config.precision):
            jax.eval_shape(lambda: scenario.sample(jax.random.key(0), 1, dtype=config.precision))
        if (snr := largest_mean_snr(scenario)) * _FADING_HEADROOM > MAX_SNR[config.precision]:
            places = "the positions" if scenario.cell_radius_m is None else "min_distance"
            level = "snr_db" if scenario.path_loss_db is None else "path_loss_db, noise_dbm_per_hz"
            raise ValueError(
                f"a link's mean SNR is {10 * math.log10(snr):.0f} dB, too high for {config.precision}; "
                f"check {level}, the budgets and {places}"
            )
    return scenario


def use_precision(precision: str) -> Any:
    """A context that holds for one thread, so that the caller's x64 setting neither matters nor changes."""
    return enable_x64(precision == "float64")


def identity(config: SweepConfig) -> dict[str, Any]:
    """The settings that decide the numbers, in one spelling and as JSON would return them."""
    settings = dataclasses.asdict(config)
    del settings["title"], settings["outage"]
    for name, default in GOAL_DEFAULTS.items():
        # Left out, so that the chunks of format 1 keep their identity.
        if name in config.axes or settings[name] == default:
            del settings[name]
    settings["axes"] = list(config.axes.items())
    settings["scenario"] = {
        name: value
        for name, value in config.scenario.items()
        if name not in config.axes and value != _SCENARIO_DEFAULTS[name]
    }
    if channels := settings.pop("channels"):
        # The file is known by its contents, so it may move.
        settings["channels"] = {
            name: value
            for name, value in channels.items()
            if name not in ("file", "max_gib", *config.axes) and value != CHANNEL_DEFAULTS[name]
        }
    return json.loads(json.dumps(settings, sort_keys=True))


def _table(where: str, table: object, keys: Collection[str]) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise ValueError(f"{where} must be a table of keys and values, got {table!r}")
    top_level = {field.name for field in dataclasses.fields(SweepConfig)} - set(keys)
    if misplaced := top_level.intersection(table):
        raise ValueError(f"{min(misplaced)} is under [{where}]; move it above the first [table] line")
    names = [key if key in keys else known_name(f"key in {where}:", key, keys) for key in table]
    if names:
        distinct(where, names)
    return dict(zip(names, table.values(), strict=True))


def _channels(table: object, scenario: Mapping[str, Any], axes: Any) -> dict[str, Any]:
    if scenario:
        raise ValueError("give [channels] or [scenario], not both; a file's budgets go under [channels]")
    for name, values in axes.items() if isinstance(axes, Mapping) else ():
        if name in _SCENARIO_DEFAULTS and name not in CHANNEL_AXES:
            raise ValueError(
                f"the axis {name} belongs to drawn channels; with [channels], an axis can be "
                + ", ".join([*CHANNEL_AXES, *GOAL_DEFAULTS])
            )
        for value in listed(values):
            check_unlabelled(name, value)
    return tidy_channels(_table("channels", table, CHANNEL_DEFAULTS))


def _axis(name: str, values: Any) -> tuple[Any, ...]:
    return distinct(f"the axis {name}", [plain(name, value) for value in listed(values)])


def _goal_keys(goal: object, circuit_power: object) -> dict[str, Any]:
    if isinstance(goal, EnergyEfficiency):
        if circuit_power is not None:
            raise ValueError("circuit_power is given twice, in the goal and beside it")
        circuit_power = goal.circuit_power
    keys = {"goal": goal.name if isinstance(goal, Goal) else goal, "circuit_power": circuit_power}
    for name, value in keys.items():
        if isinstance(value, list | tuple):
            raise ValueError(f"{name} takes one value; for several, put it under [axes]")
    return {
        "goal": known_name("goal", keys["goal"], GOALS),
        "circuit_power": plain("circuit_power", circuit_power),
    }


def _check_goals(goals: Sequence[Any], circuit_powers: Sequence[Any], precision: str) -> None:
    for goal in goals:
        known_name("goal", goal, GOALS)
    efficiency = EnergyEfficiency.name
    if list(circuit_powers) == [None]:
        if efficiency in goals:
            raise ValueError(f"the goal {efficiency!r} needs a circuit_power, in the unit of the budgets")
        return
    if efficiency not in goals:
        raise ValueError(f"circuit_power belongs to the goal {efficiency!r}, which this sweep does not have")
    for power in circuit_powers:
        check_positive("circuit_power", power)
        if not float(np.finfo(precision).tiny) <= power <= float(np.finfo(precision).max):
            raise ValueError(f"circuit_power is {power:g}, too extreme for {precision}")


def _method_name(method: object) -> str:
    if isinstance(method, str):
        return method_name(method)
    if callable(method) and not isinstance(method, type):
        return name_of_function(method)
    raise ValueError(f"methods must be names, got {method!r:.80}; set their options under [options.NAME]")


def _options(options: object, methods: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Those of a user's function are checked when the sweep runs: reading a config must run no code."""
    tidy = {}
    for method, table in _table("options", options, methods).items():
        with located(f"in the options of {method}"):
            if not isinstance(table, Mapping):
                raise ValueError(f"expected a table of keys and values, got {table!r}")
            if table and ":" in method:
                tidy[method] = {key: as_written(key, value) for key, value in table.items()}
            elif table:
                tidy[method] = {key: plain(key, value) for key, value in table.items()}
                get_method(method, tidy[method])
    return tidy
