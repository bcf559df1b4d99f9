"""The list of methods, and the way from a name and options to a method's object."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from marc_jax.methods.carriers.base import CarrierMethod
from marc_jax.methods.carriers.greedy import Greedy
from marc_jax.methods.carriers.hungarian import Hungarian
from marc_jax.methods.carriers.random import Random
from marc_jax.methods.dual import Dual
from marc_jax.methods.exhaustive import Exhaustive
from marc_jax.methods.gradient import Gradient
from marc_jax.methods.power.equal import Equal
from marc_jax.methods.power.joint import Joint
from marc_jax.methods.power.separate import Separate
from marc_jax.methods.two_stage import TwoStage
from marc_jax.methods.user.code import Code
from marc_jax.methods.user.method import UserMethod, is_function
from marc_jax.methods.user.names import checked_name
from marc_jax.model.protocols import get_protocol
from marc_jax.model.resource_blocks import block_count
from marc_jax.model.routes import needs_routes, relays_of
from marc_jax.model.validation import known_name
from marc_jax.runtime.kernel import Kernel, PowerMethod

CARRIER_METHODS: tuple[type[CarrierMethod], ...] = (Random, Greedy, Hungarian)
POWER_METHODS: tuple[type[Kernel], ...] = (Equal, Separate, Joint)
JOINT_METHODS: tuple[type[Kernel], ...] = (Dual, Gradient, Exhaustive)

Method = Kernel | TwoStage | UserMethod


def method_name(name: str) -> str:
    """The usual spelling of a method's name. A user's has a colon, and is not imported or looked for."""
    if not _is_users_name(name):
        return get_method(name).name
    function, is_paired, power = name.partition("+")
    return checked_name(function) + (
        f"+{pick('power method', power, POWER_METHODS).name}" if is_paired else ""
    )


def get_method(
    method: str | Method | Callable[..., Any],
    options: Mapping[str, Any] | None = None,
    folder: Path | None = None,
) -> Method:
    """The object for a method's name, with `options` set on it or on whichever stage has them.

    A user's module is imported: from `folder`, by default the current one, or else from the import path.
    """
    if isinstance(method, str) and "+" in method:
        carriers, _, power = (method_name(method) if _is_users_name(method) else method).partition("+")
        method = TwoStage(get_carrier_method(carriers, folder), pick("power method", power, POWER_METHODS))
    if isinstance(method, TwoStage):
        return TwoStage(*_with_options(method.name, [method.carriers, method.power], options or {}))
    pairs = [f"{first.name}+{second.name}" for first in CARRIER_METHODS for second in POWER_METHODS]
    chosen = _users(method, folder) or pick("method", method, JOINT_METHODS, pairs)
    return _with_options(chosen.name, [chosen], options or {})[0]


def get_carrier_method(method: object, folder: Path | None = None) -> CarrierMethod | UserMethod:
    return _users(method, folder) or pick("carrier method", method, CARRIER_METHODS)


def users_part(method: object) -> UserMethod | None:
    first = method.carriers if isinstance(method, TwoStage) else method
    return first if isinstance(first, UserMethod) else None


def is_users(method: Method) -> bool:
    """Whether a method's object runs a user's function, alone or paired."""
    return users_part(method) is not None


def code_digests(method: Method) -> dict[str, str]:
    """The SHA-256 of each file that a user's method runs, by its path from their folder. Ours have none."""
    part = users_part(method)
    return {} if part is None else part.code.digests()


def check_method(
    method: Method | CarrierMethod,
    protocol: str,
    sources: int,
    subcarriers: int,
    relays: int = 1,
    block_size: int = 1,
) -> None:
    """Raise `ValueError` if `method` cannot solve such problems."""
    rule = get_protocol(protocol)
    if needs_routes(rule, subcarriers, relays, block_size) and not method.takes_routes:
        features = {
            "several relays": relays_of(rule, relays) > 1,
            "resource blocks": min(block_size, subcarriers) > 1,
            "a mixture of protocols": len(rule.members) > 1,
        }
        others = "'dual' for the optimum, or 'greedy+joint' or 'greedy+equal' as a baseline"
        if isinstance(method, CarrierMethod | PowerMethod):
            others = "'greedy' or 'random'" if isinstance(method, CarrierMethod) else "'joint' or 'equal'"
        found = " and ".join(feature for feature, is_there in features.items() if is_there)
        raise ValueError(f"{method.name!r} has no meaning with {found}. Use {others}.")
    method.check_size(sources, block_count(subcarriers, block_size))


def _is_users_name(name: object) -> bool:
    return isinstance(name, str) and ":" in name


def _users(method: Any, folder: Path | None) -> UserMethod | None:
    if _is_users_name(method):
        return UserMethod(Code.named(checked_name(method), Path(folder or ".").resolve()))
    if isinstance(method, UserMethod):
        return method
    return UserMethod(Code.of(method)) if is_function(method) else None


def pick(argument: str, method: object, classes: Sequence[type[Any]], other_names: Sequence[str] = ()) -> Any:
    if isinstance(method, tuple(classes)):
        return method
    by_name = {option.name: option for option in classes}
    return by_name[known_name(argument, method, [*by_name, *other_names])]()


def _with_options(name: str, stages: list[Any], options: Mapping[str, Any]) -> list[Any]:
    if isinstance(stages[0], UserMethod):
        return _with_users_options(name, stages[0], stages[1:], options)
    stage_of = {
        field.name: index for index, stage in enumerate(stages) for field in dataclasses.fields(stage)
    }
    if options and not stage_of:
        raise ValueError(f"{name} has no options, got {', '.join(map(repr, options))}")
    for option, value in options.items():
        option = known_name(f"option of {name}", option, stage_of)
        stage = stages[stage_of[option]]
        if not isinstance(getattr(stage, option), float) and isinstance(value, float) and value.is_integer():
            value = int(value)
        stages[stage_of[option]] = dataclasses.replace(stage, **{option: value})
    return stages


def _with_users_options(
    name: str, method: UserMethod, others: list[Any], options: Mapping[str, Any]
) -> list[Any]:
    """An option goes to the function if that names it, else to the power stage, else to any `**options`."""
    fields = [field.name for stage in others for field in dataclasses.fields(stage)]
    own, theirs = dict(method.options), {}
    for option, value in options.items():
        if option == "goal":
            raise ValueError(f"goal is not an option of {name}: a function is given the goal of the solve")
        if option not in method.option_names and str(option).lower() in fields:
            theirs[option] = value
        elif option in method.option_names or method.takes_any_option:
            own[option] = value
        else:
            known = ", ".join([*method.option_names, *fields])
            raise ValueError(
                f"unknown option of {name} {option!r}; "
                + (f"choose from {known}" if known else "it has none")
            )
    if options:
        method = dataclasses.replace(method, options=own)
    if not method.code.is_packed or options:
        method.check_call()
    return [method, *(_with_options(name, others, theirs) if others else [])]
