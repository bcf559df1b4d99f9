"""Values typed on the command line."""

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any

_WORDS = {"true": True, "false": False, "none": None}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def refuse_unused(values: Mapping[str, Any], reason: str) -> None:
    """Refuse the first flag that was given: one that is ignored would look as if it had worked."""
    for name, value in values.items():
        if value is not None and value is not False:
            raise ValueError(f"{flag(name)} does not apply: {reason}")


def assignments(option: str, texts: Sequence[str] | None, keep_case: bool = False) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        name = (name if keep_case else name.lower()).replace("-", "_")
        if not name or not value:
            raise ValueError(f"{option} takes NAME=VALUE, got {text!r}")
        if name in pairs:
            raise ValueError(f"{option} sets {name} twice")
        pairs[name] = value
    return pairs


def literal(text: str) -> Any:
    """A number, a truth value or a list of numbers; anything else stays text."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        value = ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError):
        return text
    return value if isinstance(value, int | float | list | tuple) else text


def numbers(name: str, text: str, node: str = "source") -> float | list[float]:
    """One number, or several separated by commas."""
    try:
        values = [float(part) for part in re.split(r"\s*,\s*|\s+", text.strip("[] "))]
    except ValueError:
        raise ValueError(
            f"{flag(name)} takes a number, or one a {node} such as 1,2.5; got {text!r}"
        ) from None
    return values[0] if len(values) == 1 else values


def count(name: str, text: str) -> int:
    """A whole number, which may be written as 1e4."""
    value = literal(text.strip())
    if type(value) not in (int, float) or value % 1 != 0 or value < 1:
        raise ValueError(f"{flag(name)} must be a whole number of at least 1, got {text!r}")
    return int(value)
