import jax
import numpy as np
import pytest

from benchmarks import comparisons, figure, gaps, measure_peers, memory, plan, report, run
from benchmarks.hard_sets import SETS


@pytest.mark.parametrize("group", plan.GROUPS, ids=lambda group: group.sets[0])
def test_sets_that_share_a_process_have_one_shape(group):
    assert len({SETS[name](np.random.default_rng(0), 1)["gain_sd"].shape for name in group.sets}) == 1


def test_naming_sets_runs_them_and_their_peers_and_nothing_else():
    steps = run.steps(["flat", "cell_16", "cell_8"], plan.FULL, "cpu", False)
    assert [step.name for step in steps] == [
        f"{solver} on {sets}"
        for sets in ("cell_8, flat", "cell_16")
        for solver in ("dual-af", "dual-ndf", "ipopt", "clarabel", "moreau")
    ]


def test_a_missing_peer_is_skipped_and_is_no_failure(monkeypatch, capsys):
    monkeypatch.setitem(plan.PEERS, "moreau", plan.PEERS["moreau"]._replace(library="absent_solver"))
    results = run.run_steps(list(run.steps(["moreau"], plan.QUICK, "cpu", False)))
    assert list(results["skipped"]) == ["moreau"] and not results["failures"]
    assert "moreau: skipped, absent_solver is not installed" in capsys.readouterr().err


def test_a_peer_gets_its_fastest_accurate_settings():
    pairs = [(float("nan"), 99), (1.0, 1), (0.99995, 3), (0.999, 9)]
    trials = [{"rate": rate, "per_second": speed} for rate, speed in pairs]
    assert [trial["per_second"] for trial in measure_peers.accurate_by_speed(trials)] == [3, 1]


def test_the_report_compares_speeds_and_rates_on_the_same_draws(tmp_path):
    ours = {"method": "dual", "protocol": "af", "sources": 8, "subcarriers": 64, "batch": 3, "cores": 2.0}
    ours |= {"objectives": [1, 2, 9], "gap": 1e-5, "worst_gap": 1e-4, "converged": 0.75, "compile_seconds": 1}
    peer = {"set": "flat", "title": "IPOPT", "protocol": "af", "timed": 2, "per_second": 100, "cores": 1.0}
    speeds = {"flat": 150, "cell_160": 1, "cell_160_k16": 12}
    results = run.run_steps([]) | {
        "quick": False,
        "machine": {"processor": "any", "cores": 2, "device": "cpu"},
        "sets": {f"{name}-af": ours | {"set": name, "per_second": speed} for name, speed in speeds.items()},
        "set_peers": {"flat-ipopt": peer | {"rate": 1.25, "finished": 1, "settings": {}}},
    }
    results |= comparisons.compare(results)
    text = report.markdown(results)
    assert "| `flat` | af | IPOPT | 1.5× | 0.75× | 1.50000 | 1.25000 | 1.0e-05 | 1.0e-04 | 25.0% |" in text
    assert "| `cell_160` | af | 12× |" in text
    figure.plot(results, tmp_path / "bench.png")
    assert (tmp_path / "bench.png").stat().st_size


def test_the_wait_for_the_first_results_stands_beside_ipopts_for_as_many():
    call = {"count": 1000, "sources": 2, "subcarriers": 256, "other_tolerance": 0.25, "steady": 0.125}
    results = run.run_steps([]) | {
        "first_calls": {
            "paper, first process": call | {"seconds": 9},
            "paper, second process": {"seconds": 1},
        },
        "peers": {"ipopt": {"per_second": 125}},
    }
    (row,) = report._waits(comparisons.compare(results))
    assert list(row.values())[1:] == ["1,000", "9.0", "1.00", "0.25", "0.12", "8.0"]


def test_time_and_memory_are_reported_for_each_option():
    record = {"sources": 2, "subcarriers": 100, "relays": 2, "options": 1000, "per_second": 4}
    record |= {"program_bytes": 2**21, "gap": 1e-5, "worst_gap": 1e-4, "converged": 1, "compile_seconds": 9}
    (row,) = report._networks({"networks": {"any": record}})
    assert list(row.values())[3:8] == ["1,000", "0.25", "250.00", "2", "2,097"]
    assert len(list(run.steps(["networks"], plan.FULL, "cpu", False))) == len(plan.networks(plan.FULL))


def test_a_programs_memory_counts_its_arguments_and_results():
    huge = jax.ShapeDtypeStruct((2**33,), np.float32)
    program = jax.jit(jax.numpy.sin).lower(huge).compile()
    assert memory.largest_program(jax.devices()[0]) == 2 * 4 * 2**33
    del program


def test_the_worst_shortfall_ignores_gains_and_keeps_a_nan():
    assert gaps.worst_shortfall([3, 1.5, 0], [2, 2, 0]) == 0.25
    assert gaps.worst_shortfall([3], [2]) == 0
    assert np.isnan(gaps.worst_shortfall([np.nan, 1], [2, 2]))
