"""A picture of one realisation's allocation."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from marc_jax.cli.goals import objective_unit
from marc_jax.io.atomic import atomic_write, check_writable
from marc_jax.model.goals import Goal, SumRate
from marc_jax.model.limits import LEEWAY
from marc_jax.model.problem import Problem, Solution
from marc_jax.model.protocols import get_protocol
from marc_jax.model.rates import BITS_PER_NAT, RATE_UNIT

_FORMATS = (".png", ".pdf", ".svg")
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#332288", "#999933")
_MAX_GAIN_CURVES = 4
_MISSED_COLOUR = "#C00000"
_SUM_RATE = SumRate()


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
    """Channels, powers and rates over the subcarriers, coloured by owner; then rates against any demands."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    where = np.unravel_index(index, problem.batch_shape) if problem.batch_shape else ()
    problem, solution = jax.tree.map(lambda leaf: np.asarray(leaf)[where], (problem, solution))
    owner, p, q = solution.owner, solution.source_power, solution.relay_power
    carriers = np.arange(problem.subcarriers)
    direct, to_relay = problem.gain_sd[owner, carriers], problem.gain_sr[owner, carriers]
    snr = get_protocol(protocol).snr(direct * p, to_relay * p, problem.gain_rd * q)

    has_demands = problem.min_rate is not None
    figure = Figure(figsize=(9, 10.5 if has_demands else 8.5), layout="constrained")
    gain_axes, *others = figure.subplots(4 + has_demands, height_ratios=(1.4, *[1] * (3 + has_demands)))
    bar_axes = others[:3]
    for above, below in zip((gain_axes, *bar_axes), bar_axes, strict=False):
        below.sharex(gain_axes)
        above.tick_params(labelbottom=False)
    colours = _source_colours(problem.sources)
    _draw_gains(gain_axes, problem, owner, colours)
    heights = {
        "Source power": p,
        "Relay power": q,
        f"Rate ({RATE_UNIT})": BITS_PER_NAT * np.log1p(snr),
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
    if has_demands:
        _draw_demands(others[-1], np.asarray(problem.min_rate), np.asarray(solution.user_rates), colours)
    _draw_key(figure, solution, colours)
    for axes in (gain_axes, *others):
        axes.spines[["top", "right"]].set_visible(False)
    figure.align_ylabels([gain_axes, *others])
    figure.suptitle(f"{protocol.upper()}, {method}, realisation {index}: {_outcome(solution, goal)}")
    return figure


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


def _draw_gains(axes: Any, problem: Problem, owner: Any, colours: np.ndarray) -> None:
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
    axes.plot([], color=colour, linestyle=":", label=f"{whose} to relay")
    curve(problem.gain_rd, color="black", linewidth=0.7, label="relay to destination")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 0.97), ncols=3, frameon=False)
    axes.set_ylabel("Gain over noise (dB)")


def _draw_bars(axes: Any, heights: Any, colours: np.ndarray) -> None:
    """One collection, since a patch for each of thousands of subcarriers takes seconds."""
    from matplotlib.collections import PolyCollection

    half_width = 0.42 if len(heights) <= 128 else 0.5
    x = np.arange(len(heights))[:, None] + half_width * np.array([-1, -1, 1, 1])
    y = heights[:, None] * np.array([0, 1, 1, 0])
    axes.add_collection(PolyCollection(list(np.stack([x, y], -1)), facecolors=colours, linewidths=0))
    axes.set_ylim(0, 1.08 * heights.max() or 1)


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
