"""A picture of one realisation's allocation."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from marc_jax.cli.goals import objective_unit
from marc_jax.io.atomic import atomic_write, check_writable
from marc_jax.model.goals import Goal, SumRate
from marc_jax.model.limits import LEEWAY
from marc_jax.model.problem import Problem, Solution, with_fields
from marc_jax.model.protocols import Protocol, get_protocol
from marc_jax.model.rates import BITS_PER_NAT, RATE_UNIT

_FORMATS = (".png", ".pdf", ".svg")
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#332288", "#999933")
_MAX_GAIN_CURVES = 4
_MISSED_COLOUR = "#C00000"
_SUM_RATE = SumRate()
_BLOCK_SHADE = "0.93"
#: More would only stripe the picture.
_MAX_SHADED_BLOCKS = 64
_SILENT_OPACITY = 0.2
#: The height of one option's row in a strip, where a panel of bars has 1.
_ROW_HEIGHT = 0.14


class _Strip(NamedTuple):
    """Which of the `options` each subcarrier takes, and the power that it spends on it."""

    label: str
    options: Sequence[str]
    choice: Any
    power: Any


def check_picture_path(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"cannot write {path}: a picture's name must end in {', '.join(_FORMATS)}")
    check_writable(path)


def save_picture(
    path: Path, problem: Problem, solution: Solution, protocol: str, method: str, index: int, goal: Goal
) -> None:
    figure = draw_allocation(problem, solution, protocol, method, index, goal)
    with atomic_write(path) as temporary:
        figure.savefig(temporary, dpi=150, format=path.suffix[1:].lower())


def draw_allocation(
    problem: Problem, solution: Solution, protocol: str, method: str, index: int, goal: Goal = _SUM_RATE
) -> Any:
    """Channels, any choices, powers and rates over the subcarriers, coloured by owner; then any demands."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    where = np.unravel_index(index, problem.batch_shape) if problem.batch_shape else ()
    problem, solution = jax.tree.map(lambda leaf: np.asarray(leaf)[where], (problem, solution))
    if np.isnan(solution.sum_rate):
        raise ValueError(
            f"realisation {index} cannot be drawn, since {method} gave it no valid allocation; "
            "choose another with --plot-index"
        )
    owner, p, q = solution.owner, solution.source_power, solution.relay_power
    rule, relay_name = get_protocol(protocol), "serving relay" if problem.relays > 1 else "relay"
    strips = _strips(problem, solution, rule)
    problem = _through_serving_relays(problem, solution)

    has_demands = problem.min_rate is not None
    strip_heights = [_ROW_HEIGHT * (len(strip.options) + 1) for strip in strips]
    size = 9, (10.5 if has_demands else 8.5) + 1.8 * sum(strip_heights)
    figure = Figure(figsize=size, layout="constrained")
    ratios = 1.4, *strip_heights, *[1] * (3 + has_demands)
    gain_axes, *others = figure.subplots(len(ratios), height_ratios=ratios)
    carrier_axes = [gain_axes, *others[: len(strips) + 3]]
    bar_axes = carrier_axes[-3:]
    for above, below in itertools.pairwise(carrier_axes):
        below.sharex(gain_axes)
        above.tick_params(labelbottom=False)
    colours = _source_colours(problem.sources)
    _draw_gains(gain_axes, problem, owner, colours, relay_name)
    for axes, strip in zip(others, strips, strict=False):
        _draw_strip(axes, strip, colours[owner])
    heights = {
        "Source power": p,
        "Relay power": q,
        f"Rate ({RATE_UNIT})": _carrier_rates(problem, solution, rule),
    }
    for axes, (label, values) in zip(bar_axes, heights.items(), strict=True):
        _draw_bars(axes, values, colours[owner])
        axes.set_ylabel(label)
    bar_axes[-1].axhline(
        solution.sum_rate, color="black", linestyle="--", linewidth=1, label="mean: the sum rate"
    )
    bar_axes[-1].legend(loc="lower right", bbox_to_anchor=(1, 0.97), frameon=False, borderpad=0)
    bar_axes[-1].set(xlabel="Subcarrier", xlim=(-0.6, problem.subcarriers - 0.4))
    bar_axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if problem.block_size > 1:
        bar_axes[-1].set_xlabel(f"Subcarrier, in blocks of {problem.block_size}")
    if problem.block_size > 1 and problem.blocks <= _MAX_SHADED_BLOCKS:
        _shade_blocks(carrier_axes, problem.block_size, problem.subcarriers)
    if has_demands:
        _draw_demands(others[-1], np.asarray(problem.min_rate), np.asarray(solution.user_rates), colours)
    _draw_key(figure, solution, colours)
    for axes in (gain_axes, *others):
        axes.spines[["top", "right"]].set_visible(False)
    figure.align_ylabels([gain_axes, *others])
    figure.suptitle(f"{protocol.upper()}, {method}, realisation {index}: {_outcome(solution, goal)}")
    return figure


def _strips(problem: Problem, solution: Solution, protocol: Protocol) -> list[_Strip]:
    relays, protocols = [str(relay) for relay in range(problem.relays)], [x.name for x in protocol.written]
    strips = (
        _Strip("Relay", relays, solution.relay, solution.relay_power),
        _Strip("Protocol", protocols, solution.protocol_index, solution.source_power),
    )
    return [strip for strip in strips if len(strip.options) > 1]


def _through_serving_relays(problem: Problem, solution: Solution) -> Problem:
    """One realisation with the gains of each subcarrier's relay, in NumPy."""
    if solution.relay is None:
        return problem
    carriers = np.arange(problem.subcarriers)
    to_relay, from_relay = (
        problem.gain_sr[solution.relay, :, carriers],
        problem.gain_rd[solution.relay, carriers],
    )
    return with_fields(problem, gain_sr=to_relay.T, gain_rd=from_relay)


def _carrier_rates(problem: Problem, solution: Solution, protocol: Protocol) -> np.ndarray:
    carriers = np.arange(problem.subcarriers)
    p, q = np.asarray([solution.source_power, solution.relay_power], np.float64)
    direct, to_relay = problem.gain_sd[solution.owner, carriers], problem.gain_sr[solution.owner, carriers]
    snrs = np.stack(
        [member.snr(direct * p, to_relay * p, problem.gain_rd * q) for member in protocol.written]
    )
    return BITS_PER_NAT * np.log1p(
        snrs[0 if solution.protocol_index is None else solution.protocol_index, carriers]
    )


def _draw_strip(axes: Any, strip: _Strip, colours: np.ndarray) -> None:
    """A row for each option, marked where it is taken: faintly, if no power is spent on it."""
    colours = colours.copy()
    colours[strip.power == 0, 3] = _SILENT_OPACITY
    _draw_boxes(axes, strip.choice - 0.4, strip.choice + 0.4, colours)
    axes.set_yticks(range(len(strip.options)), strip.options)
    axes.set(ylabel=strip.label, ylim=(len(strip.options) - 0.4, -0.6))


def _shade_blocks(panels: Sequence[Any], size: int, subcarriers: int) -> None:
    spans = [(start - 0.5, min(size, subcarriers - start)) for start in range(size, subcarriers, 2 * size)]
    for axes in panels:
        limits = axes.get_ylim()
        axes.broken_barh(
            spans, (0, 1), transform=axes.get_xaxis_transform(), color=_BLOCK_SHADE, linewidth=0, zorder=0
        )
        axes.set_ylim(limits)


def _outcome(solution: Solution, goal: Goal) -> str:
    text = f"sum rate {solution.sum_rate:#.4g} {RATE_UNIT}"
    if goal != _SUM_RATE:
        text += f"\n{goal.name}: objective {solution.objective:#.4g} {objective_unit(goal)}"
    return text if solution.feasible is None or solution.feasible else f"infeasible, {text}"


def _draw_demands(axes: Any, demands: np.ndarray, rates: np.ndarray, colours: np.ndarray) -> None:
    from matplotlib.ticker import MaxNLocator

    _draw_bars(axes, rates, colours)
    is_met = rates >= (1 - LEEWAY[rates.dtype.name]) * demands
    kinds = ("demand met", "black", is_met & (demands > 0)), ("demand missed", _MISSED_COLOUR, ~is_met)
    for label, colour, chosen in kinds:
        if (sources := np.flatnonzero(chosen)).size:
            axes.hlines(demands[sources], sources - 0.48, sources + 0.48, colour, linewidth=2, label=label)
    # A narrow miss leaves nothing to see between the bar and the line.
    axes.plot(np.flatnonzero(~is_met), demands[~is_met], "x", color=_MISSED_COLOUR, clip_on=False)
    if demands.any():
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, frameon=False, borderpad=0)
    top = 1.08 * max(rates.max(), demands.max()) or 1
    axes.set(xlabel="Source", ylabel=f"Rate ({RATE_UNIT})", xlim=(-0.6, len(rates) - 0.4), ylim=(0, top))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _source_colours(sources: int) -> np.ndarray:
    from matplotlib import colormaps, colors

    if sources <= len(_COLOURS):
        return colors.to_rgba_array(_COLOURS[:sources])
    return colormaps["turbo"](np.linspace(0, 1, sources))


def _draw_gains(axes: Any, problem: Problem, owner: Any, colours: np.ndarray, relay_name: str) -> None:
    carriers = np.arange(problem.subcarriers)

    def curve(gain: Any, **style: Any) -> None:
        decibels = 10 * np.log10(np.where(gain > 0, gain, np.nan))
        axes.stairs(decibels, np.arange(problem.subcarriers + 1) - 0.5, baseline=None, **style)

    if problem.sources <= _MAX_GAIN_CURVES:
        for direct, to_relay, colour in zip(problem.gain_sd, problem.gain_sr, colours, strict=True):
            curve(direct, color=colour, linewidth=1.3)
            curve(to_relay, color=colour, linewidth=1.1, linestyle=":")
        whose, colour = "source", "0.4"
    else:
        whose, colour = "owner", "#0072B2"
        curve(problem.gain_sd[owner, carriers], color=colour, linewidth=1.3)
        curve(problem.gain_sr[owner, carriers], color=colour, linewidth=1.1, linestyle=":")
    axes.plot([], color=colour, label=f"{whose} to destination")
    axes.plot([], color=colour, linestyle=":", label=f"{whose} to {relay_name}")
    curve(problem.gain_rd, color="black", linewidth=0.7, label=f"{relay_name} to destination")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 0.97), ncols=3, frameon=False)
    axes.set_ylabel("Gain over noise (dB)")


def _draw_bars(axes: Any, heights: Any, colours: np.ndarray) -> None:
    _draw_boxes(axes, np.zeros_like(heights), heights, colours)
    axes.set_ylim(0, 1.08 * heights.max() or 1)


def _draw_boxes(axes: Any, bottoms: Any, tops: Any, colours: np.ndarray) -> None:
    """One collection, since a patch for each of thousands of subcarriers takes seconds."""
    from matplotlib.collections import PolyCollection

    half_width = 0.42 if len(tops) <= 128 else 0.5
    x = np.arange(len(tops))[:, None] + half_width * np.array([-1, -1, 1, 1])
    y = np.stack([bottoms, tops, tops, bottoms], -1)
    axes.add_collection(PolyCollection(list(np.stack([x, y], -1)), facecolors=colours, linewidths=0))


def _draw_key(figure: Any, solution: Solution, colours: np.ndarray) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

    if len(colours) > len(_COLOURS):
        scale = ScalarMappable(Normalize(-0.5, len(colours) - 0.5), ListedColormap(colours))
        figure.colorbar(scale, ax=figure.axes[1:], label="Owner", aspect=40, ticks=MaxNLocator(integer=True))
        return
    patches = [
        Patch(color=colour, label=f"source {k}: {rate:#.3g} {RATE_UNIT}")
        for k, (colour, rate) in enumerate(zip(colours, solution.user_rates, strict=True))
    ]
    figure.legend(handles=patches, loc="outside lower center", ncols=min(len(patches), 4), frameon=False)
