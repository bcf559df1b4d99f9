"""What a sweep computes, checked before any work starts."""

import contextlib
import dataclasses
import json
import math
import numbers
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
from marc_jax.solve import get_method

MAX_REALISATIONS = 10**9
MAX_POINTS = 10**5
MAX_SOLUTIONS = 10**10
_MAX_NESTING = 4
#: A Rayleigh fade exceeds its mean this many times once in 1e13 draws.
_FADING_HEADROOM = 30

_SCENARIO_DEFAULTS = {field.name: field.default for field in dataclasses.fields(Scenario) if field.init}
#: The keys that stand at the top of a config, and can be axes too.
GOAL_DEFAULTS = {"goal": "sum-rate", "circuit_power": None}


@dataclasses.dataclass(frozen=True, kw_only=True)
class SweepConfig:
    """A sweep: every protocol and method, at every combination of the axes' values. The keys of the file.

    Attributes:
        realisations: fading draws at each point.
        protocols: protocol names, or mixtures such as "adf+cf".
        methods: method names.
        seed: the draws are those of `scenario.sample(jax.random.key(seed), realisations)`.
        scenario: `Scenario` fields that are the same at every point.
        axes: what varies, each with its values: `Scenario` fields, `goal` and `circuit_power`.
            An axis overrides the fixed value. Along `relays`, a point takes the first R entries of
            the fields that list one for each relay.
        options: for a name in `methods`, the fields of its method object.
        precision: "float32" or "float64".
        bound: also compute the bound for the methods that do not prove one.
        outage: the share of realisations below the summary's `outage_rate`.
        title: the plots' title.
        goal: a goal's name. Its demands and total budget are fields of the scenario.
        circuit_power: for the goal "energy-efficiency", in the unit of the budgets.
    """

    realisations: int = 1000
    protocols: Sequence[str] = ("af",)
    methods: Sequence[str] = ("dual",)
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

    def __post_init__(self) -> None:
        scenario = _table("scenario", self.scenario, _SCENARIO_DEFAULTS)
        axes = _table("axes", self.axes, _SCENARIO_DEFAULTS | GOAL_DEFAULTS)
        methods = _distinct("methods", [_method_name(name) for name in _listed(self.methods)])
        tidy = {
            "realisations": _plain("realisations", self.realisations),
            "protocols": _distinct("protocols", [get_protocol(p).name for p in _listed(self.protocols)]),
            "methods": methods,
            "seed": _plain("seed", self.seed),
            "scenario": {name: _plain(name, value) for name, value in scenario.items()},
            "axes": {name: _axis(name, values) for name, values in axes.items()},
            "options": _options(self.options, methods),
            "precision": known_name("precision", self.precision, ("float32", "float64")),
            "outage": _plain("outage", self.outage),
            **_goal_keys(self.goal, self.circuit_power),
        }
        for name, value in tidy.items():
            object.__setattr__(self, name, value)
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
            points * len(self.protocols) * len(methods) * self.realisations,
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
    return (config.scenario.get(name, _SCENARIO_DEFAULTS[name]),)


def has_demands(config: SweepConfig) -> bool:
    return any(np.any(demand) for demand in values_of(config, "min_rate"))


def goal_at(config: SweepConfig, index: tuple[int, ...]) -> Goal:
    keys = {"goal": config.goal, "circuit_power": config.circuit_power} | axis_values(config, index)
    return get_goal(keys["goal"], keys["circuit_power"] if keys["goal"] == EnergyEfficiency.name else None)


def scenario_at(config: SweepConfig, index: tuple[int, ...]) -> Scenario:
    """The scenario of the point with the `index`-th value of each axis."""
    varied = axis_values(config, index)
    where = ", ".join(f"{name} = {value_text(value)}" for name, value in varied.items())
    with _located(f"at {where}" if where else "in [scenario]"):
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
    return json.loads(json.dumps(settings, sort_keys=True))


def value_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)


@contextlib.contextmanager
def _located(where: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{where}: {error}") from None


def _table(where: str, table: object, keys: Iterable[str]) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise ValueError(f"{where} must be a table of keys and values, got {table!r}")
    top_level = {field.name for field in dataclasses.fields(SweepConfig)} - set(keys)
    if misplaced := top_level.intersection(table):
        raise ValueError(f"{min(misplaced)} is under [{where}]; move it above the first [table] line")
    names = [known_name(f"key in {where}:", key, keys) for key in table]
    if names:
        _distinct(where, names)
    return dict(zip(names, table.values(), strict=True))


def _listed(values: Any) -> list[Any]:
    several = isinstance(values, list | tuple | range) or getattr(values, "ndim", 0) > 0
    return list(values) if several else [values]


def _distinct(name: str, values: list[Any]) -> tuple[Any, ...]:
    if not values:
        raise ValueError(f"{name} is empty")
    seen = set()
    for value in values:
        if value in seen:
            raise ValueError(f"{name} has {value!r} twice")
        seen.add(value)
    return tuple(values)


def _plain(name: str, value: Any, depth: int = 0) -> Any:
    """`value` in hashable built-in types, with whole numbers as int, so that 1e4 is a count."""
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, str):
        return value.strip().lower()
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, numbers.Integral) and abs(int(value)) < 2**63:
        return int(value)
    if isinstance(value, float) and math.isfinite(value):
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    if isinstance(value, list | tuple) and depth < _MAX_NESTING:
        return tuple(_plain(name, entry, depth + 1) for entry in value)
    raise ValueError(f"{name} must be a finite number, a name or a list of them, got {value!r:.80}")


def _axis(name: str, values: Any) -> tuple[Any, ...]:
    return _distinct(f"the axis {name}", [_plain(name, value) for value in _listed(values)])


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
        "circuit_power": _plain("circuit_power", circuit_power),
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


def _method_name(name: object) -> str:
    if not isinstance(name, str):
        raise ValueError(f"methods must be names, got {name!r:.80}; set their options under [options.NAME]")
    return get_method(name).name


def _options(options: object, methods: Sequence[str]) -> dict[str, dict[str, Any]]:
    tidy = {}
    for method, table in _table("options", options, methods).items():
        with _located(f"in the options of {method}"):
            if not isinstance(table, Mapping):
                raise ValueError(f"expected a table of keys and values, got {table!r}")
            if table:
                tidy[method] = {key: _plain(key, value) for key, value in table.items()}
                get_method(method, tidy[method])
    return tidy
