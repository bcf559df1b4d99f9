"""Finding which variable of a file holds which of a problem's arguments."""

import warnings
from collections.abc import Collection, Mapping

from marc_jax.io.units import is_logarithmic
from marc_jax.io.variables import FileError, Variable
from marc_jax.model.problem import LIMITS
from marc_jax.model.validation import known_name

GAINS = ("gain_sd", "gain_sr", "gain_rd")
COEFFICIENTS = ("h_sd", "h_sr", "h_rd")
BUDGETS = ("source_budget", "relay_budget")
#: What `ignore_limits` leaves out, since a file may use these names for something else.
IGNORABLE = (*LIMITS, "block_size")
FIELDS = (*GAINS, *COEFFICIENTS, *BUDGETS, "noise_power", "weights", *IGNORABLE)

_MAX_LISTED = 40


def find_fields(
    variables: Mapping[str, Variable],
    names: Mapping[str, str],
    struct: str | None,
    given: Collection[str],
    ignore_limits: bool = False,
) -> dict[str, str]:
    """The variable for each field, the three links first. `given` fields have values from elsewhere."""
    named = {known_name("field", field, FIELDS): _named(variables, name) for field, name in names.items()}
    if twice := sorted(named.keys() & set(given)):
        raise ValueError(f"{twice[0]} is given both as a value and as a variable's name")
    matches = {field: _matches(variables, field, struct) for field in FIELDS}
    matches |= {field: [name] for field, name in named.items()}
    links = _link_fields(named, matches)
    needed = [*links, *BUDGETS, *(["noise_power"] if links == COEFFICIENTS or "noise_power" in named else [])]
    needed = [field for field in needed if field not in given]
    if missing := [field for field in needed if not matches[field]]:
        raise ValueError(
            f"no variable is named {', '.join(missing)}. The file holds {_listing(variables)}. Needed are "
            "gain_sd and gain_sr [..., K, N] and gain_rd [..., N], or complex h_sd, h_sr and h_rd with "
            "noise_power; and source_budget and relay_budget. Name other variables with --var FIELD=NAME, "
            "or give values with --source-budget, --relay-budget and --noise-power"
        )
    found = {field: _only(field, matches[field]) for field in needed}

    # Optional fields count only beside the others: `network.weights` belongs to something else.
    homes = {"", *(_parent(name) for name in found.values())}
    filled = [name for name, variable in variables.items() if 0 not in variable.shape]
    for field in ("weights", *IGNORABLE):
        if field in given or (ignore_limits and field in IGNORABLE and field not in named):
            continue
        beside = [name for name in matches[field] if field in named or _parent(name) in homes]
        if usable := [name for name in beside if 0 not in variables[name].shape]:
            found[field] = _only(field, usable)
        else:
            _warn_of_unused(field, filled, struct)
    if "noise_power" not in (*found, *given):
        _check_unused_noise(variables, matches["noise_power"], struct)
    for field, name in found.items():
        if not variables[name].numeric:
            raise ValueError(
                f"{field} must be an array of numbers, but {name} is: {variables[name].describe()}"
            )
    return found


def _warn_of_unused(field: str, names: list[str], struct: str | None) -> None:
    if field == "weights":
        default, alike = "all weights are 1", [name for name in names if "weight" in _key(name)]
    else:
        default = f"there is no {field}"
        alike = [n for n in names if _key(n).removesuffix("s") == _key(field) and _in_scope(n, struct)]
    if alike:
        warnings.warn(f"{default}; to use {alike[0]}, pass --var {field}={alike[0]}", stacklevel=5)


def _in_scope(name: str, struct: str | None) -> bool:
    return struct is None or not _parent(name) or name.startswith(_dotted(struct) + ".")


def _check_unused_noise(variables: Mapping[str, Variable], matches: list[str], struct: str | None) -> None:
    def doubt(name: str) -> str:
        return (
            f"the file holds {name} beside the gains, which may or may not be divided by it already. "
            f"Pass --noise-power 1 if they are, or --var noise_power={name} to divide them"
        )

    for name in matches:
        if not _is_one(variables[name]):
            raise ValueError(doubt(name))
    if matches:
        return
    for name, variable in variables.items():
        if _in_scope(name, struct) and "noise" in _key(name) and variable.numeric and not _is_one(variable):
            warnings.warn(f"the gains are used as they are; {doubt(name)}", stacklevel=5)
            return


def holds_problem(variables: Mapping[str, Variable]) -> bool:
    return any(_key(name) in map(_key, (*GAINS, *COEFFICIENTS)) for name in variables)


def _link_fields(named: Mapping[str, str], matches: Mapping[str, list[str]]) -> tuple[str, ...]:
    chosen = [links for links in (GAINS, COEFFICIENTS) if named.keys() & set(links)]
    if len(chosen) == 2:
        raise ValueError("name either gain_sd, gain_sr and gain_rd, or h_sd, h_sr and h_rd, not some of each")
    if chosen:
        return chosen[0]
    gains, coefficients = (sum(bool(matches[field]) for field in links) for links in (GAINS, COEFFICIENTS))
    if gains == coefficients == 3:
        raise ValueError(
            "the file holds both gains and coefficients; choose with "
            f"--var gain_sd={matches['gain_sd'][0]} or --var h_sd={matches['h_sd'][0]}"
        )
    return COEFFICIENTS if coefficients > gains else GAINS


def _matches(variables: Mapping[str, Variable], field: str, struct: str | None) -> list[str]:
    matches = [name for name in variables if _key(name) == _key(field)]
    if struct is None:
        return matches
    prefix = _dotted(struct) + "."
    if not any(name.startswith(prefix) for name in variables):
        raise ValueError(f"there is no struct or group {struct!r}. The file holds {_listing(variables)}")
    return [name for name in matches if name.startswith(prefix)] or [n for n in matches if not _parent(n)]


def _named(variables: Mapping[str, Variable], name: str) -> str:
    if _dotted(name) in variables:
        return _dotted(name)
    if names_octave_value(variables, name):
        return _without_value(name)
    matches = [other for other in variables if f".{other}".lower().endswith(f".{_dotted(name)}".lower())]
    if len(matches) != 1:
        raise ValueError(f"no single variable is named {name!r}. The file holds {_listing(variables)}")
    return matches[0]


def names_octave_value(variables: Mapping[str, Variable], name: str) -> bool:
    """Whether `name` is an Octave variable's path as HDF5 shows it, such as `gain_sd/value`."""
    variable = variables.get(_without_value(name))
    return _dotted(name) not in variables and variable is not None and variable.from_octave_hdf5


def _without_value(name: str) -> str:
    parts = _dotted(name).split(".")
    return ".".join(parts[::2] if set(parts[1::2]) == {"value"} else parts)


def _only(field: str, matches: list[str]) -> str:
    if len(matches) > 1:
        raise ValueError(
            f"{field} could be {' or '.join(matches[:_MAX_LISTED])}; "
            f"choose with --var {field}=NAME or --struct"
        )
    return matches[0]


def _is_one(variable: Variable) -> bool:
    if not variable.numeric or set(variable.shape) - {1} or is_logarithmic(variable.units):
        return False
    try:
        return variable.read().item() == 1
    except FileError:
        return False


def _listing(variables: Mapping[str, Variable]) -> str:
    entries = [f"{name} ({variable.describe()})" for name, variable in variables.items()]
    more = f" and {len(entries) - _MAX_LISTED:,} more" if len(entries) > _MAX_LISTED else ""
    return ", ".join(entries[:_MAX_LISTED]) + more if entries else "no variables"


def _dotted(name: str) -> str:
    return name.strip("/").replace("/", ".")


def _parent(name: str) -> str:
    return name.rpartition(".")[0]


def _key(name: str) -> str:
    """The same for `gain_sd`, `Gain_SD` and `channels.gainSD`."""
    return name.rpartition(".")[2].replace("_", "").lower()
