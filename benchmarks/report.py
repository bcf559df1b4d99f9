"""Presents the results as Markdown."""

from collections.abc import Iterable

from benchmarks import plan, tables
from benchmarks.comparisons import Record, in_order, title


def markdown(results: Record) -> str:
    parts: dict[str, list[tables.Row]] = {
        "Seconds until the first results of `dual` under AF": _waits(results),
        "Cells and hard sets against peers": _set_races(results),
        "`dual` on the cells and hard sets": _sets(results),
        "Ten times the sources on a full carrier": _many_sources(results),
        "`dual` under each goal": _goals(results),
        "Each goal against SCIP on the whole aDF problem": _goal_races(results),
        f"`dual` under {plan.MIXTURE}, in blocks of {plan.BLOCK_SIZE}": _networks(results),
        "The paper's scenario against peers": _races(results),
        "Our methods on the paper's scenario": _cases(results),
        "Scaling and start-up": [
            {"quantity": row["what"], "measured": f"{row['value']:.2f}"} for row in results["scaling"]
        ],
        "Peers": _peers([*in_order(results["set_peers"]), *results["peers"].values()]),
        "Skipped": [{"peer": plan.PEERS[name].title, "why": why} for name, why in results["skipped"].items()],
        "Failed": [
            {"step": name, "error": " ".join(error.split())} for name, error in results["failures"].items()
        ],
    }
    note = " A quick run: its sizes are too small to compare speeds." if results["quick"] else ""
    head = f"{machine(results)}. Float32 unless a table says otherwise; rates are means in bit/s/Hz.{note}"
    body = [f"## {name}\n\n" + "\n".join(tables.lines(rows)) for name, rows in parts.items() if rows]
    return "\n\n".join([head, *body]) + "\n"


def machine(results: Record) -> str:
    found = results["machine"]
    return f"{found['processor']}, {found['cores']} cores; device {found['device']}"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 10 else f"{ratio:.1f}×" if ratio >= 1 else f"{ratio:.2g}×"


def _waits(results: Record) -> list[tables.Row]:
    return [
        {
            "problems": f"{row['problems']}, K = {row['sources']}, N = {row['subcarriers']}",
            "results": f"{row['count']:,}",
            "empty cache": f"{row['seconds']:.1f}",
            "second process": f"{row['second_process']:.2f}",
            "another tolerance": f"{row['other_tolerance']:.2f}",
            "same call again": f"{row['steady']:.2f}",
            "IPOPT": _number(row["ipopt"], "{:.1f}"),
        }
        for row in results["waits"]
    ]


def _set_races(results: Record) -> list[tables.Row]:
    return [
        {"set": f"`{row['set']}`", "protocol": row["protocol"], **_race(row), **_gaps(row)}
        for row in results["set_races"]
    ]


def _races(results: Record) -> list[tables.Row]:
    return [{"ours": row["ours"], **_race(row)} for row in results["races"]]


def _race(row: Record) -> tables.Row:
    return {
        "peer": row["peer"],
        "ratio": times(row["ratio"]),
        "per core": times(row["ratio_per_core"]),
        "our rate": f"{row['our_rate']:.5f}",
        "peer's rate": f"{row['peer_rate']:.5f}",
    }


def _gaps(record: Record) -> tables.Row:
    return {
        "mean gap": f"{record['gap']:.1e}",
        "worst gap": f"{record['worst_gap']:.1e}",
        "open": f"{1 - record['converged']:.1%}",
    }


def _sets(results: Record) -> list[tables.Row]:
    return [
        {
            "set": f"`{case['set']}`",
            "protocol": case["protocol"],
            "K": case["sources"],
            "N": case["subcarriers"],
            "batch": case["batch"],
            "ms each": f"{1e3 / case['per_second']:,.2f}",
            **_gaps(case),
            "cores": f"{case['cores']:.1f}",
            "compile, s": _number(case["compile_seconds"], "{:.1f}"),
        }
        for case in in_order(results["sets"])
    ]


def _many_sources(results: Record) -> list[tables.Row]:
    return [
        {
            "set": f"`{plan.MANY_SOURCES}`",
            "protocol": row["protocol"],
            f"time over `{plan.FEW_SOURCES}`": times(row["time_ratio"]),
            **_gaps(row),
        }
        for row in results["many_sources"]
    ]


def _goals(results: Record) -> list[tables.Row]:
    return [
        {
            "set": f"`{row['set']}`",
            "protocol": row["protocol"],
            "goal": row["task"],
            "dtype": row["dtype"],
            "batch": row["batch"],
            "ms each": f"{1e3 / row['per_second']:,.2f}",
            "time over sum rate": times(row["time_ratio"]),
            "mean gap": _number(row["gap"], "{:.1e}"),
            "worst gap": _number(row["worst_gap"], "{:.1e}"),
            "feasible": f"{row['feasible']:.1%}",
            "cores": f"{row['cores']:.1f}",
            "compile, s": _number(row["compile_seconds"], "{:.1f}"),
        }
        for row in results["goal_costs"]
    ]


def _goal_races(results: Record) -> list[tables.Row]:
    return [
        {
            "set": f"`{row['set']}`",
            "goal": row["task"],
            "draws": row["draws"],
            "our ms each": f"{1e3 * row['our_seconds']:,.2f}",
            "SCIP's ms each": f"{1e3 * row['seconds']:,.0f}",
            "its objective over ours": _number(row["objective_ratio"], "{:.5f}"),
            "its gap": _number(row["gap"], "{:.1e}"),
            f"hit {row['time_limit']:g} s": row["hit_limit"],
            "found nothing": row["found_nothing"],
            "broke a limit": row["infeasible"],
            "beyond our bound": row["beyond_our_bound"],
        }
        for row in results["goal_races"]
    ]


def _networks(results: Record) -> list[tables.Row]:
    return [
        {
            "K": row["sources"],
            "N": row["subcarriers"],
            "R": row["relays"],
            "options": f"{row['options']:,}",
            "s each": f"{1 / row['per_second']:.2f}",
            "µs an option": f"{1e6 / row['per_second'] / row['options']:.2f}",
            "program MiB": _number(row["program_bytes"], "{:.0f}", 2**-20),
            "bytes an option": _number(row["program_bytes"], "{:,.0f}", 1 / row["options"]),
            **_gaps(row),
            "compile, s": f"{row['compile_seconds']:.0f}",
        }
        for row in results["networks"].values()
    ]


def _cases(results: Record) -> list[tables.Row]:
    return [
        {
            "method": title(case),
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


def _peers(peers: Iterable[Record]) -> list[tables.Row]:
    return [
        {
            "peer": f"{peer['title']}, {peer['protocol']}",
            "problems": f"`{peer['set']}`" if "set" in peer else f"paper, N = {peer['subcarriers']}",
            "realisations": peer["timed"],
            "ms each": f"{1e3 / peer['per_second']:,.2f}",
            "rate": f"{peer['rate']:.5f}",
            "finished": f"{peer['finished']:.0%}",
            "cores": f"{peer['cores']:.1f}",
            "settings": ", ".join(f"{name} {value}" for name, value in peer["settings"].items()),
        }
        for peer in peers
    ]


def _number(value: float | None, form: str, scale: float = 1) -> str:
    return "" if value is None else form.format(value * scale)
