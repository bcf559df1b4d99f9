"""Where JAX would hang or fail without a cause, every way in says why."""

import json
import os
import subprocess
import sys

import jax
import pytest

PRELUDE = """
import json, os, signal, warnings, jax, numpy as np, marc_jax as mj
g = np.ones((1, 2), np.float32)
problem = mj.Problem(g, g, g[0], 1, 1)
CALLS = [
    lambda: mj.rate("direct", 3, 0, 0),
    lambda: mj.solve(problem, "af"),
    lambda: mj.solve(problem, "af", "greedy+equal"),
    lambda: mj.assign_carriers(problem, "af", "greedy"),
    lambda: mj.allocate_power(problem, "af", [0, 0], "equal"),
    lambda: mj.upper_bound(problem, "af"),
    lambda: mj.optimal_rate(problem, "af"),
    lambda: mj.sum_rate(problem, "af", [0, 0], 1, 1),
    lambda: mj.smooth_rate("ndf", 1, 1, 1, 0.1),
    lambda: mj.relaxed_rate(problem, "af", g, g, g[0]),
    lambda: mj.softmax_allocation(problem, g, g, g[0]),
    lambda: mj.round_allocation(problem, "af", g, g, g[0]),
    lambda: mj.Scenario().sample(np.zeros(2, np.uint32), 1),
]

def report(calls):
    def outcome(call):
        try:
            return str(call())
        except Exception as error:
            return repr(error)
    print(json.dumps([outcome(call) for call in calls]), flush=True)

def report_from_a_fork(calls):
    if not os.fork():
        signal.alarm(60)  # Only keeps a failure from hanging the tests.
        report(calls)
        os._exit(0)
    os.wait()
"""


def outcomes(script, **environment):
    printed = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", PRELUDE + script], env=os.environ | environment, text=True
    )
    return [json.loads(line) for line in printed.splitlines()]


@pytest.mark.skipif(sys.platform != "linux", reason="forking is usual on Linux only")
def test_a_fork_works_before_jax_has_started_and_is_told_to_spawn_after():
    script = "report_from_a_fork(CALLS[:1]); jax.devices(); report_from_a_fork(CALLS); report(CALLS[:1])"
    early, late, parent = outcomes(script)
    assert float(early[0]) == float(parent[0]) == pytest.approx(1)
    assert [text for text in late if not ("RuntimeError" in text and '"spawn"' in text)] == []


@pytest.mark.parametrize("platform", ["cuda", pytest.param("abacus", marks=pytest.mark.costly)])
def test_a_platform_that_cannot_start_is_named(platform):
    if jax.default_backend() != "cpu":
        pytest.skip("CUDA may start here")
    script = """
import contextlib, io
from marc_jax.cli import main

def command():
    with contextlib.redirect_stderr(io.StringIO()) as shown, contextlib.suppress(SystemExit):
        main(["solve"])
    return shown.getvalue()

report([*CALLS, command])
"""
    (texts,) = outcomes(script, JAX_PLATFORMS=platform)
    assert [text for text in texts if f"JAX cannot start with JAX_PLATFORMS={platform}" not in text] == []
    assert all(text.startswith("ValueError") for text in texts[:-1]) and texts[-1].startswith("error: ")
