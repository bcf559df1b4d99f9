"""Plain text for the terminal: nothing from a file or an argument is taken for markup or an escape code."""

import sys
from collections.abc import Sequence

from marc_jax.io.text import printable

Row = tuple[str, str]


def inform(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def print_rows(rows: Sequence[Row]) -> None:
    width = max(len(label) for label, _ in rows)
    for label, value in rows:
        print(printable(f"{label:<{width}}  {value}"))
