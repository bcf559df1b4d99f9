"""Holds the measurements to the targets, and presents both as Markdown and as a plot."""

import statistics
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks import plan

Record = dict[str, Any]


def races(results: Record) -> list[Record]:
    """Our speed over each peer's, with both rates on the realisations that the peer solved."""
    rows = []
    for name, peer_name, target in plan.RACES:
        if name in results["cases"] and peer_name in results["peers"]:
            ours, peer = results["cases"][name], results["peers"][peer_name]
            ratio = ours["per_second"] / peer["per_second"]
            rows.append(
                {
                    "ours": _title(ours),
                    "peer": peer["title"],
                    "ratio": ratio,
                    "ratio_per_core": ratio * peer["cores"] / ours["cores"],
                    "target": target,
                    "met": None if target is None else ratio >= target,
                    "our_rate": statistics.fmean(ours["objectives"][: peer["timed"]]),
                    "peer_rate": peer["rate"],
                }
            )
    return rows


def limits(results: Record) -> list[Record]:
    return [
        {"what": what, "value": value, "limit": limit, "met": value <= limit}
        for what, value, limit in _limited_values(results)
    ]


def _limited_values(results: Record) -> Iterator[tuple[str, float, float]]:
    cases = results["cases"]
    for method in ("separate", "dual"):
        af, cf = cases.get(f"{method}-af"), cases.get(f"{method}-cf")
        if af and cf:
            yield f"{method}: time for cf / af", cf["seconds"] / af["seconds"], plan.MAX_CF_OVER_AF
    for name, case in cases.items():
        batches = case["batches"]
        pairs = {"batch": (batches[str(case["batch"])], batches.get(str(10 * case["batch"])))}
        for size in "NK":
            if larger := cases.get(f"{name}-10{size}"):
                pairs[size] = (batches[str(larger["batch"])], larger["batches"][str(larger["batch"])])
        for size, (before, after) in pairs.items():
            for label, field in (("time", "seconds"), ("memory", "working_bytes")):
                if after and after[field]:
                    what = f"{case['method']}, {case['protocol']}: growth in {label} for ten times {size}"
                    yield what, after[field] / before[field], plan.MAX_TENFOLD_GROWTH
    for method in dict.fromkeys(case["method"] for case in cases.values()):
        slowest = max(case["compile_seconds"] for case in cases.values() if case["method"] == method)
        if method not in ("greedy", "hungarian"):
            yield f"{method}: longest compilation, s", slowest, plan.MAX_COMPILE_SECONDS
    if command := results["commands"].get("command"):
        yield "second `marc-jax solve`, s", command["second_seconds"], plan.MAX_SECOND_COMMAND_SECONDS


def markdown(results: Record) -> str:
    def verdict(row: Record) -> str:
        return "" if row["met"] is None or results["quick"] else "met" if row["met"] else "**missed**"

    against = [
        {
            "ours": row["ours"],
            "peer": row["peer"],
            "ratio": f"{row['ratio']:,.0f}×",
            "per core": f"{row['ratio_per_core']:,.0f}×",
            "target": _number(row["target"], "{}×"),
            "result": verdict(row),
            "our rate": f"{row['our_rate']:.5f}",
            "peer's rate": f"{row['peer_rate']:.5f}",
        }
        for row in results["races"]
    ]
    bounded = [
        {
            "quantity": row["what"],
            "measured": f"{row['value']:.2f}",
            "at most": row["limit"],
            "result": verdict(row),
        }
        for row in results["limits"]
    ]
    ours = [
        {
            "method": _title(case),
            "batch": case["batch"],
            "µs each": f"{1e6 / case['per_second']:,.1f}",
            "rate": f"{case['rate']:.5f}",
            "gap": _number(case["gap"], "{:.1e}"),
            "converged": f"{case['converged']:.1%}",
            "cores": f"{case['cores']:.1f}",
            "rate passes": f"{case['passes']:,.0f}",
            "one alone, ms": _number(case["batches"].get("1", {}).get("seconds"), "{:.2f}", 1e3),
            "compile, s": f"{case['compile_seconds']:.1f}",
            "working MiB": _number(case["batches"][str(case["batch"])]["working_bytes"], "{:.0f}", 2**-20),
            "process MiB": _number(case["process_peak_bytes"], "{:.0f}", 2**-20),
        }
        for case in results["cases"].values()
    ]
    peers = [
        {
            "peer": f"{peer['title']}, {peer['protocol']}, N = {peer['subcarriers']}",
            "realisations": peer["timed"],
            "ms each": f"{1e3 / peer['per_second']:,.1f}",
            "rate": f"{peer['rate']:.5f}",
            "finished": f"{peer['finished']:.0%}",
            "cores": f"{peer['cores']:.1f}",
            "settings": ", ".join(f"{name} {value}" for name, value in peer["settings"].items()),
        }
        for peer in results["peers"].values()
    ]
    failures = [
        {"step": name, "error": " ".join(error.split())} for name, error in results["failures"].items()
    ]
    tables = {
        "Against peers": against,
        "Limits": bounded,
        "Our methods": ours,
        "Peers": peers,
        "Failed": failures,
    }
    note = " A quick run: its sizes are too small to judge the targets." if results["quick"] else ""
    head = f"{_machine(results)}. Float32; rates are means in bit/s/Hz.{note}"
    return (
        "\n\n".join([head, *(f"## {title}\n\n{_table(rows)}" for title, rows in tables.items() if rows)])
        + "\n"
    )


def plot(results: Record, path: Path) -> None:
    rows = results["races"]
    figure = Figure(figsize=(9, 1.6 + 0.5 * len(rows)), layout="constrained")
    axes = figure.subplots()
    labels = [f"{row['ours']}\nagainst {row['peer']}" for row in rows]
    bars = axes.barh(labels, [row["ratio"] for row in rows], color="#9ecae1", label="measured")
    targets = [row["target"] or float("nan") for row in rows]
    axes.plot(targets, labels, "k|", markersize=22, markeredgewidth=2, label="target")
    for bar, row in zip(bars, rows, strict=True):
        axes.text(1.1, bar.get_center()[1], f"{row['ratio']:,.0f}×", va="center")
    axes.set(xscale="log", xlabel="realisations a second, ours / peer's", title=_machine(results))
    axes.set_xlim(left=1)
    axes.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=2, frameon=False, markerscale=0.5)
    figure.savefig(path, dpi=150)


def _machine(results: Record) -> str:
    machine = results["machine"]
    return f"{machine['processor']}, {machine['cores']} cores; device {machine['device']}"


def _title(case: Record) -> str:
    return f"{case['method']}, {case['protocol']}, K = {case['sources']}, N = {case['subcarriers']}"


def _number(value: float | None, form: str, scale: float = 1) -> str:
    return "" if value is None else form.format(value * scale)


def _table(rows: list[Record]) -> str:
    def line(cells: Iterable[object]) -> str:
        return f"| {' | '.join(map(str, cells))} |"

    return "\n".join([line(rows[0]), line(["---"] * len(rows[0])), *(line(row.values()) for row in rows)])
