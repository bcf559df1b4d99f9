"""`marc-jax solve`."""

import dataclasses
import functools
import json
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
from typer import Argument, BadParameter, Option

from marc_jax.cli.goals import (
    counts_power,
    feasibility_rows,
    goal_details,
    goal_from_flags,
    goal_rows,
    restrictions,
)
from marc_jax.cli.picture import check_picture_path, save_picture
from marc_jax.cli.problems import allow_precision, build_scenario, sample_to_host
from marc_jax.cli.proof import Proof, proof_by_dual, proof_in
from marc_jax.cli.table import problem_text, result_rows, speed_rows
from marc_jax.cli.terminal import inform, print_rows
from marc_jax.cli.values import assignments, count, literal, numbers, refuse_unused
from marc_jax.io import load_problem, save_solution
from marc_jax.io.precision import in_precision
from marc_jax.io.results import check_result_path
from marc_jax.methods.carriers.random import CARRIER_STREAM, Random
from marc_jax.methods.two_stage import TwoStage
from marc_jax.model.limits import check_demands
from marc_jax.model.problem import Solution
from marc_jax.model.protocols import get_protocol
from marc_jax.model.validation import MAX_RELAYS, check_count, known_name
from marc_jax.runtime.devices import describe_devices, select_devices
from marc_jax.runtime.progress import progress_bar
from marc_jax.solve import check_method, code_digests, get_method, is_users, solve

_REALISATIONS = 1000
#: A solve shows its progress once it has run this long.
_QUIET_SECONDS = 1


def _option(metavar: str, text: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=text)


def _relay_option(name: str, text: str) -> Any:
    """A number flag that also takes one for each relay, and then gives a list."""

    def parse(value: str) -> float | list[float]:
        try:
            return numbers(name, value, "relay")
        except ValueError as error:
            raise BadParameter(str(error)) from None

    return Option(metavar="X[,X...]", help=text, parser=parse)


def solve_command(
    file: Annotated[
        Path | None,
        Argument(metavar="FILE", help="A .npz, .mat, HDF5 or netCDF problem. Default: a scenario."),
    ] = None,
    protocol: Annotated[
        str, _option("P", "af, ndf, adf, cf, direct, two-slot, or a mixture such as adf+cf+two-slot.")
    ] = "af",
    method: Annotated[
        str,
        _option(
            "M",
            "dual, gradient, exhaustive, random|greedy|hungarian + equal|separate|joint, or your own "
            "module:function, which is imported and run.",
        ),
    ] = "dual",
    goal: Annotated[
        str, _option("G", "sum-rate, max-min, proportional-fair, min-power or energy-efficiency.")
    ] = "sum-rate",
    circuit_power: Annotated[
        float | None,
        _option("X", "For energy-efficiency: the power drawn besides transmitting. Never in dBm."),
    ] = None,
    option: Annotated[list[str] | None, _option("NAME=VALUE", "A method's option. Repeatable.")] = None,
    precision: Annotated[
        str | None, _option("TYPE", "float32 or float64. Default: the file's, or float32.")
    ] = None,
    device: Annotated[str, _option("NAME", "auto, cpu, gpu, or one device such as gpu:1.")] = "auto",
    bound: Annotated[bool, Option(help="Also run dual, for another method's gap to the bound.")] = True,
    repeat: Annotated[
        int, _option("COUNT", "Solve this many times more, to time it without compilation.")
    ] = 0,
    out: Annotated[Path | None, _option("RESULT", "Save the result as .npz or .mat.")] = None,
    history: Annotated[bool, Option("--history", help="Save the objective at each iteration too.")] = False,
    plot: Annotated[Path | None, _option("PICTURE", "Draw one allocation as .png, .pdf or .svg.")] = None,
    plot_index: Annotated[int | None, _option("I", "The realisation to draw. Default: 0.")] = None,
    seed: Annotated[
        int | None, _option("S", "For the channels, random carriers and your function's keys. Default: 0.")
    ] = None,
    source_budget: Annotated[
        str | None, _option("X[,X...]", "The sources' total power, or each one's.")
    ] = None,
    relay_budget: Annotated[
        float | None, _relay_option("relay_budget", "Every relay's total power, or each one's.")
    ] = None,
    weights: Annotated[str | None, _option("X,X...", "Each source's weight in the objective.")] = None,
    min_rate: Annotated[
        str | None, _option("X[,X...]", "The rate that every source demands, or each one's, in bit/s/Hz.")
    ] = None,
    total_budget: Annotated[float | None, _option("X", "The power of all nodes together.")] = None,
    block_size: Annotated[
        int | None,
        _option("SIZE", "How many neighbouring subcarriers have one owner. Default: the file's, or 1."),
    ] = None,
    sources: Annotated[int | None, _option("K", "Scenario: the number of sources. Default: 2.")] = None,
    subcarriers: Annotated[
        int | None, _option("N", "Scenario: the number of subcarriers. Default: 4.")
    ] = None,
    relays: Annotated[
        int | None, _option("R", f"Scenario: the number of relays, up to {MAX_RELAYS}. Default: 1.")
    ] = None,
    realisations: Annotated[
        str | None,
        _option(
            "COUNT",
            f"Scenario: how many to draw. Default: {_REALISATIONS}.",
            "--realisations",
            "--realizations",
        ),
    ] = None,
    snr_db: Annotated[float | None, _option("X", "Scenario: the direct link's mean SNR. Default: 0.")] = None,
    relay_position: Annotated[
        float | None,
        _relay_option(
            "relay_position",
            "Scenario: 0 is at the sources, 1 at the destination; for all relays or each. Default: 0.5.",
        ),
    ] = None,
    delay_profile: Annotated[
        str | None, _option("NAME", "Scenario: tdl-a, tdl-b or tdl-c. Default: independent subcarriers.")
    ] = None,
    settings: Annotated[
        list[str] | None, _option("FIELD=VALUE", "Scenario: any other field. Repeatable.", "--set")
    ] = None,
    axes: Annotated[
        str | None,
        _option(
            "ORDER",
            "File: the order of the gains' axes, such as KNB or RKNB (B counts realisations, R relays).",
        ),
    ] = None,
    var: Annotated[
        list[str] | None, _option("FIELD=NAME", "File: the variable that holds a field. Repeatable.")
    ] = None,
    struct: Annotated[str | None, _option("NAME", "File: the struct or group to look in.")] = None,
    noise_power: Annotated[float | None, _option("X", "File: the noise power on each subcarrier.")] = None,
    gains_in_db: Annotated[bool, Option("--gains-in-db", help="File: the gains are in dB.")] = False,
    budgets_in_dbm: Annotated[bool, Option("--budgets-in-dbm", help="File: the budgets are in dBm.")] = False,
    noise_in_dbm: Annotated[bool, Option("--noise-in-dbm", help="File: the noise power is in dBm.")] = False,
    nan_as_dead: Annotated[bool, Option("--nan-as-dead", help="File: NaN marks a dead subcarrier.")] = False,
    ignore_limits: Annotated[
        bool, Option("--ignore-limits", help="File: do not read its min_rate, total_budget and block_size.")
    ] = False,
    max_gib: Annotated[float | None, _option("X", "File: the most it may unpack to. Default: 4.")] = None,
) -> None:
    """Allocate subcarriers and power for a problem file or a sampled scenario."""
    protocol = get_protocol(protocol).name
    options = assignments("--option", option, keep_case=":" in method)
    chosen = get_method(method, {name: literal(text) for name, text in options.items()})
    chosen_goal = goal_from_flags(goal, circuit_power)
    precision = None if precision is None else known_name("precision", precision, ("float32", "float64"))
    overrides: dict[str, Any] = {
        "source_budget": None if source_budget is None else numbers("source_budget", source_budget),
        "relay_budget": relay_budget,
        "weights": None if weights is None else numbers("weights", weights),
        "min_rate": None if min_rate is None else numbers("min_rate", min_rate),
        "total_budget": total_budget,
        "block_size": block_size,
    }
    scenario_flags = {
        "sources": sources,
        "subcarriers": subcarriers,
        "relays": relays,
        "snr_db": snr_db,
        "relay_position": relay_position,
        "delay_profile": delay_profile,
    }
    file_flags: dict[str, Any] = {
        "axes": axes,
        "struct": struct,
        "noise_power": noise_power,
        "gains_in_db": gains_in_db,
        "budgets_in_dbm": budgets_in_dbm,
        "noise_in_dbm": noise_in_dbm,
        "nan_as_dead": nan_as_dead,
        "ignore_limits": ignore_limits,
        "max_gib": max_gib,
    }
    is_random = is_users(chosen) or (isinstance(chosen, TwoStage) and isinstance(chosen.carriers, Random))
    if file is None:
        refuse_unused(file_flags | {"var": var or None}, "it is for a problem file, and none is given")
    else:
        sampling = scenario_flags | {"realisations": realisations, "set": settings or None}
        refuse_unused(sampling, "it is for a sampled scenario, and a file is given")
        if not is_random:
            refuse_unused({"seed": seed}, f"neither a file nor {chosen.name} is random")
    if out is None:
        refuse_unused({"history": history}, "the history goes into the result file, so give --out too")
    if is_users(chosen) and not isinstance(chosen, TwoStage):
        refuse_unused({"history": history}, f"{chosen.name} records none")
    if plot is None:
        refuse_unused({"plot_index": plot_index}, "it chooses what --plot draws")
    seed, plot_index = seed or 0, plot_index or 0
    check_count("--seed", seed, least=0, most=2**32 - 1)
    check_count("--repeat", repeat, least=0)
    _check_targets(file, out, plot)

    devices = select_devices(device)
    details: dict[str, Any] = {"protocol": protocol, "method": chosen.name, "method_options": repr(chosen)}
    if file is None or is_random:
        details["seed"] = seed
    if is_users(chosen) and out is not None:
        details["method_code"] = json.dumps(code_digests(chosen))
    with jax.default_device(devices[0]):
        if file is None:
            scenario = build_scenario(scenario_flags | overrides, assignments("--set", settings))
            sizes = scenario.sources, scenario.subcarriers, scenario.relays, scenario.block_size
            check_method(chosen, protocol, *sizes)
            draws = _REALISATIONS if realisations is None else count("realisations", realisations)
            allow_precision(precision or "float32")
            problem = sample_to_host(scenario, seed, draws, precision or "float32")
            origin = f"sampled scenario, seed {seed}"
            details["scenario"] = json.dumps(dataclasses.asdict(scenario))
        else:
            given = {name: value for name, value in file_flags.items() if value is not None}
            given["one_power_unit"] = counts_power(chosen_goal)
            problem = load_problem(file, names=assignments("--var", var), **overrides, **given)
            problem = problem if precision is None else in_precision(problem, precision)
            allow_precision(problem.gain_sd.dtype)
            origin = str(file)
            if read := [name for name in restrictions(problem) if overrides[name] is None]:
                inform(f"read {_listed(read)} from {file}")
        check_demands(problem.min_rate, chosen_goal)
        total = math.prod(problem.batch_shape)
        check_count("--plot-index", plot_index, least=0, most=total - 1)
        if out is not None:
            check_result_path(out, problem.gain_rd.nbytes // problem.relays)

        key = jax.random.key(seed) if is_random else None
        if key is not None and file is None:
            key = jax.random.fold_in(key, np.uint32(CARRIER_STREAM))
        if device.strip().lower() == "auto" and devices[0].platform == "cpu":
            inform("no GPU found; running on the CPU")
        run = functools.partial(
            solve, problem, protocol, chosen, goal=chosen_goal, key=key, history=history, devices=devices
        )
        solution, seconds = _timed_solves(run, 1 + repeat, total)
        # The proofs of `joint` cover its own owners only.
        proof = None if isinstance(chosen, TwoStage) else proof_in(solution, chosen_goal)
        if proof is None and bound:
            with progress_bar(0, total, _QUIET_SECONDS) as advance:
                proof = proof_by_dual(problem, protocol, chosen_goal, devices, advance)

    bounds = None if proof is None else proof.bound_on(solution)
    rows = [
        ("problem", f"{origin}: {problem_text(problem)}"),
        ("protocol", protocol),
        ("method", chosen.name),
        *goal_rows(problem, chosen_goal, chosen),
        *feasibility_rows(problem, solution, proof, is_users(chosen)),
        *result_rows(problem, solution, bounds, chosen_goal, protocol),
        ("device", describe_devices(devices)),
        *speed_rows(total, seconds),
    ]
    # Neither a full disk nor a closed pipe should cost the other output.
    try:
        if out is not None:
            save_solution(out, solution, details | goal_details(problem, chosen_goal) | _proof_details(proof))
            inform(f"wrote {out}")
        if plot is not None:
            save_picture(plot, problem, solution, protocol, chosen.name, plot_index, chosen_goal)
            inform(f"wrote {plot}")
    finally:
        print_rows(rows)


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _check_targets(file: Path | None, out: Path | None, plot: Path | None) -> None:
    for target in (out, plot):
        if file and target and target.exists() and os.path.samefile(file, target):
            raise ValueError(f"{target} is the input file, which is never replaced; choose another name")
    if out is not None:
        check_result_path(out)
    if plot is not None:
        check_picture_path(plot)


def _proof_details(proof: Proof | None) -> dict[str, Any]:
    if proof is None:
        return {}
    return {"global_bound": proof.bound, "global_proven_infeasible": proof.is_infeasible}


def _timed_solves(
    run: Callable[..., Solution], times: int, realisations: int
) -> tuple[Solution, list[float]]:
    seconds = []
    with progress_bar(0, times * realisations, _QUIET_SECONDS) as advance:
        for _ in range(times):
            started = time.perf_counter()
            solution = run(progress=advance)
            jax.block_until_ready(solution)
            seconds.append(time.perf_counter() - started)
    return solution, seconds
