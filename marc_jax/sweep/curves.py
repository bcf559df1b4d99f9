"""The curves of one panel: a value for each method, along one axis or side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from marc_jax.channels.scenario import SIZES
from marc_jax.sweep.config import SweepConfig
from marc_jax.sweep.results import is_numeric
from marc_jax.sweep.style import BOUND_STYLE, axis_label, file_axis_label, method_style, short_text

_DASH: dict[str, Any] = {"marker": "_", "markersize": 14, "linestyle": "none"}
_TICK_LETTERS = 22


class Curves:
    """Values are `[method, x]`, or `[method]` without an `x`."""

    def __init__(self, axes: Any, config: SweepConfig, x: str | None) -> None:
        self._axes, self._config, self._x = axes, config, x
        self._values = config.axes[x] if x else ()
        self._numeric = x is not None and is_numeric(self._values)
        places = np.array(self._values, float) if self._numeric else np.arange(len(self._values))
        self._order = np.argsort(places)
        self._places = places[self._order]

    def draw_methods(self, middle: Any, low: Any, high: Any, labels: Sequence[str]) -> None:
        methods, line = self._config.methods, "-" if self._numeric else "none"
        for row, method in enumerate(methods):
            places = self._places if self._x else [row]
            centre, below, above = (self._ordered(values[row]) for values in (middle, low, high))
            self._axes.errorbar(
                places,
                centre,
                np.stack([centre - below, above - centre]),
                label=labels[row],
                **method_style(method, methods) | {"capsize": 2, "linestyle": line},
            )
        self._label_x()

    def draw_bound(self, bound: Any, label: str) -> None:
        """One for all methods, without their axis."""
        if np.isnan(bound).all():
            return
        if self._x is None:
            self._axes.axhline(bound, label=label, **BOUND_STYLE)
        else:
            self._axes.plot(self._places, self._ordered(bound), label=label, **self._bound_style())

    def draw_own_bounds(self, bounds: Any, label: str) -> None:
        """One for each method that has one, in its colour."""
        methods = self._config.methods
        for row, method in enumerate(methods):
            if not np.isnan(bounds[row]).all():
                # The dashes show a point whose neighbours have no mean.
                style = self._bound_style() | {"color": method_style(method, methods)["color"], "marker": "_"}
                places = self._places if self._x else [row]
                self._axes.plot(places, self._ordered(bounds[row]), label=f"{label} for {method}", **style)

    def _ordered(self, values: Any) -> np.ndarray:
        return values[self._order] if self._x else np.atleast_1d(values)

    def _bound_style(self) -> dict[str, Any]:
        return BOUND_STYLE | ({} if self._numeric and len(self._values) > 1 else _DASH)

    def _label_x(self) -> None:
        axes, config, x, values, places = self._axes, self._config, self._x, self._values, self._places
        given = [name for name, value in {**config.scenario, **config.axes}.items() if value is not None]
        if not x:
            axes.set_xlabel("Method")
        else:
            axes.set_xlabel(file_axis_label(x, config.channels) if config.channels else axis_label(x, given))
        if not self._numeric:
            names = [short_text(value) for value in values] or [_tail(name) for name in config.methods]
            axes.set_xticks(range(len(names)), names, rotation=20, ha="right", parse_math=False)
            axes.set_xlim(-0.5, len(names) - 0.5)
        elif x in SIZES and len(values) <= 12:
            axes.set_xscale("log" if places.max() >= 16 * places.min() else "linear")
            axes.set_xticks(places, map(str, sorted(values)))
            axes.set_xticks([], minor=True)
        elif places.min() > 0 and places.max() >= 100 * places.min():
            axes.set_xscale("log")
        # Points without a mean stay on the axis.
        if self._numeric:
            axes.update_datalim([(places[0], 0), (places[-1], 0)], updatey=False)
            axes.autoscale_view()


def _tail(method: str) -> str:
    """Functions of one module differ at the end of their names. The legend has them whole."""
    return method if len(method) <= _TICK_LETTERS else "…" + method[1 - _TICK_LETTERS :]
