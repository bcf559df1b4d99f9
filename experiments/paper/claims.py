"""What the paper says about each figure, turned into a number and the range in which the claim holds.

The ranges were set before any measurement. Never move one to change a verdict.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from experiments.paper.bootstrap import estimate, resampled_means
from experiments.paper.effort import slopes
from experiments.paper.measurements import PROPOSED, Measurements
from marc_jax.sweep.style import PROTOCOL_LABELS

# The paper's words as ranges, in percent where they compare rates. It calls a gap of 0.5% "very small".
CLOSE = (-math.inf, 0.5)
NO_GAIN = (-math.inf, 2.0)
LITTLE = (-math.inf, 5.0)
SLIGHTLY_MORE = (0.0, 10.0)
FAR = (10.0, math.inf)
MORE = (0.0, math.inf)
CENTRAL = (1 / 3, 2 / 3)
ABOUT_LEVEL = (-math.inf, 1.5)
NEARLY_ALWAYS = (95.0, math.inf)
FEW_CYCLES = 5

_X = "relay_position"


class Claim(NamedTuple):
    says: str
    measure: str
    resamples: xr.DataArray
    holds_in: tuple[float, float]

    def verdict(self) -> str:
        _, low, high = estimate(self.resamples)
        least, most = self.holds_in
        if least <= low and high <= most:
            return "holds"
        return "**does not hold**" if high < least or low > most else "undecided"


def _rates(data: Measurements, sweep: str, protocol: str = "af") -> xr.DataArray:
    return resampled_means(data.sweep(sweep).sum_rate.sel(protocol=protocol, drop=True))


def _above(rate: xr.DataArray, reference: xr.DataArray) -> xr.DataArray:
    return 100 * (rate / reference - 1)


def _below(rates: xr.DataArray, reference: str) -> xr.DataArray:
    return -_above(rates, rates.sel({"method": reference}, drop=True))


def best_position(rates: xr.DataArray) -> xr.DataArray:
    """The top of the parabola through the best of the evenly spaced positions and its neighbours."""
    places, values = rates[_X].values, rates.transpose("resample", _X).values
    best = values.argmax(1).clip(1, len(places) - 2)
    before, top, after = (values[np.arange(len(values)), best + step] for step in (-1, 0, 1))
    peak = places[best] + (places[1] - places[0]) * (before - after) / (2 * (before - 2 * top + after))
    at_edge = best != values.argmax(1)
    return xr.DataArray(np.where(at_edge, places[values.argmax(1)], peak), dims="resample")


def _figure_2(data: Measurements) -> Iterator[Claim]:
    for protocol in ("af", "adf"):
        yield Claim(
            f"`separate` converges in a few cycles for {PROTOCOL_LABELS[protocol]}",
            f"% below its final rate after {FEW_CYCLES} cycles",
            100 * (1 - resampled_means(data.cycles.sel(protocol=protocol, cycle=FEW_CYCLES))),
            CLOSE,
        )


def _close_to_exhaustive(rates: xr.DataArray, axis: str, where: str) -> Iterator[Claim]:
    worst = _below(rates, "exhaustive").max(axis)
    for method in PROPOSED:
        says = f"`{method}` is within 0.5% of `exhaustive`"
        yield Claim(says, f"% below it at the worst {where}", worst.sel({"method": method}), CLOSE)


def _figure_4(data: Measurements) -> Iterator[Claim]:
    rates = _rates(data, "relay_position")
    best = best_position(rates.sel({"method": "exhaustive"}))
    yield Claim("The best relay position is central", "best position for `exhaustive`", best, CENTRAL)
    yield from _close_to_exhaustive(rates, _X, "position")
    least = _below(rates, "exhaustive").sel({"method": "random+equal"}).min(_X)
    yield Claim("`random+equal` is far below", "% below `exhaustive` where closest", least, FAR)


def _many_subcarriers(data: Measurements, protocol: str, few: xr.DataArray) -> Iterator[Claim]:
    name, many = PROTOCOL_LABELS[protocol], _rates(data, "many_subcarriers", protocol)
    gain = _above(many.sel({_X: 0.5}), few)
    yield Claim(
        f"{name} rates are slightly higher at N = 256 than at N = 4",
        "% gain of `greedy+separate` at position 0.5",
        gain.sel({"method": "greedy+separate"}),
        SLIGHTLY_MORE,
    )
    yield Claim(
        "`random+equal` gains nothing", "its % gain there", gain.sel({"method": "random+equal"}), NO_GAIN
    )
    yield Claim(
        "Carrier allocation gains more than power allocation",
        "% of `hungarian+equal` over `random+separate` where least",
        _above(many.sel({"method": "hungarian+equal"}), many.sel({"method": "random+separate"})).min(_X),
        MORE,
    )


def _figure_7(data: Measurements) -> Iterator[Claim]:
    rates = resampled_means(data.all_protocols().sum_rate.sel({"method": "hungarian+separate"}))
    af, ndf, adf, cf = (rates.sel(protocol=name, drop=True) for name in ("af", "ndf", "adf", "cf"))
    decoding, others = rates.sel(protocol=["ndf", "adf"]), rates.sel(protocol=["af", "cf"])
    yield Claim("aDF gains little over nDF", "% gain where most", _above(adf, ndf).max(_X), LITTLE)
    yield Claim(
        "DF leads near the sources",
        "least % lead of either DF over AF or CF at positions up to 0.3",
        _above(decoding.min("protocol"), others.max("protocol")).sel({_X: slice(None, 0.3)}).min(_X),
        MORE,
    )
    yield Claim(
        "DF drops below AF and CF past position 0.6",
        "least % lead of AF or CF over either DF at positions from 0.7",
        _above(others.min("protocol"), decoding.max("protocol")).sel({_X: slice(0.7, None)}).min(_X),
        MORE,
    )
    yield Claim("CF is at least as good as AF", "% gain where least", _above(cf, af).min(_X), MORE)


def _figure_8(data: Measurements) -> Iterator[Claim]:
    x = "last_source_distance"
    optimum = data.sweep("source_position").sel({"protocol": "af", "method": "dual"})
    steps = -resampled_means(optimum.sum_rate).diff(x)
    yield Claim("The sum rate climbs as S1 nears the destination", "least step, bit/s/Hz", steps.min(x), MORE)
    yield Claim(
        "S1 then takes every subcarrier",
        "% of optimal allocations in which S0 sends nothing, at distance 0.1",
        100 * resampled_means(optimum.user_rates.sel({"source": 0, x: 0.1}) == 0),
        NEARLY_ALWAYS,
    )


def _figure_9(data: Measurements) -> Iterator[Claim]:
    rates = _rates(data, "snr", "ndf")
    best, uninformed = rates.sel({"method": "exhaustive"}), rates.sel({"method": "random+equal"})
    gaps = (best - uninformed).sel(snr_db=slice(0, None))
    yield Claim(
        "Absolute gaps stay about level as the SNR grows",
        "largest over smallest gap from `random+equal` to `exhaustive`, 0 to 30 dB",
        gaps.max("snr_db") / gaps.min("snr_db"),
        ABOUT_LEVEL,
    )
    falls = -_above(best, uninformed).diff("snr_db")
    yield Claim("Relative gains shrink", "least fall a step, percentage points", falls.min("snr_db"), MORE)


def _figure_11(data: Measurements) -> Iterator[Claim]:
    growth = slopes(resampled_means(data.effort.iterations))
    for faster, slower in zip(PROPOSED, PROPOSED[1:], strict=False):
        yield Claim(
            f"Iterations grow faster for `{faster}` than for `{slower}`",
            "difference of the fitted slopes",
            growth.sel({"method": faster}) - growth.sel({"method": slower}),
            MORE,
        )


def _mean_gaps(rates: xr.DataArray, reference: str) -> xr.DataArray:
    return _below(rates, reference).sel({"method": PROPOSED}).mean(_X)


def _figure_13(data: Measurements) -> Iterator[Claim]:
    two, four = _rates(data, "relay_position"), _rates(data, "four_sources").sel(subcarriers=4)
    best_two, best_four = two.sel({"method": "exhaustive"}), four.sel({"method": "exhaustive"})
    gain = _above(best_four.max(_X), best_two.max(_X))
    yield Claim("Rates are higher for K = 4 than for K = 2", "% gain, each at its best position", gain, MORE)
    shift = best_position(best_four) - best_position(best_two)
    yield Claim("The best position is nearer the destination", "its shift", shift, MORE)
    yield Claim(
        "The gap to `exhaustive` is larger",
        "least rise among the three methods, percentage points, mean over positions",
        (_mean_gaps(four, "exhaustive") - _mean_gaps(two, "exhaustive")).min("method"),
        MORE,
    )


def _figure_14(data: Measurements) -> Iterator[Claim]:
    gaps = _mean_gaps(_rates(data, "four_sources"), "dual")
    yield Claim(
        "The gap shrinks from N = 4 to N = 16",
        "least fall of the gap to `dual` among the three methods, percentage points, mean over positions",
        (gaps.sel(subcarriers=4) - gaps.sel(subcarriers=16)).min("method"),
        MORE,
    )


CLAIMS: dict[int, Callable[[Measurements], Iterator[Claim]]] = {
    2: _figure_2,
    4: _figure_4,
    5: lambda data: _many_subcarriers(data, "af", _rates(data, "relay_position").sel({_X: 0.5})),
    6: lambda data: _many_subcarriers(data, "ndf", _rates(data, "snr", "ndf").sel(snr_db=0)),
    7: _figure_7,
    8: _figure_8,
    9: _figure_9,
    10: lambda data: _close_to_exhaustive(_rates(data, "subcarriers"), "subcarriers", "N up to 8"),
    11: _figure_11,
    13: _figure_13,
    14: _figure_14,
}


def claims_table(data: Measurements, figures: Iterable[int]) -> str:
    lines = ["Quick mode: too few draws and subcarriers to judge the paper by.", ""] if data.quick else []
    lines += ["| figure | claim | measure | holds if | value | 95% interval | verdict |", "|" + " --- |" * 7]
    for figure in figures:
        for claim in CLAIMS[figure](data) if figure in CLAIMS else ():
            value, low, high = (f"{x:#.3g}" for x in estimate(claim.resamples))
            cells = [claim.says, claim.measure, _range_text(*claim.holds_in), value, f"{low} to {high}"]
            lines.append(f"| {figure} | {' | '.join(cells)} | {claim.verdict()} |")
    return "\n".join(lines) + "\n"


def _range_text(least: float, most: float) -> str:
    if math.isinf(least):
        return f"≤ {most:g}"
    return f"≥ {least:g}" if math.isinf(most) else f"{least:.2g} to {most:.2g}"
