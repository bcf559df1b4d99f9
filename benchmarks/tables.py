"""Markdown tables."""

from collections.abc import Iterable, Iterator, Mapping

Row = Mapping[str, object]


def lines(rows: Iterable[Row]) -> Iterator[str]:
    """A table headed by the first row's keys, line by line, so that slow rows can be shown as they come."""
    for number, row in enumerate(rows):
        if number == 0:
            yield _line(row)
            yield _line(["---"] * len(row))
        yield _line(row.values())


def _line(cells: Iterable[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"
