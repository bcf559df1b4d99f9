"""Nearly every run here is `greedy+equal` for `direct` on 8 realisations at K = 2, N = 4: one compilation."""

import dataclasses
import json
import os
import subprocess
import sys

import jax
import matplotlib.image
import numpy as np
import pytest
import scipy.stats

import marc_jax as mj
from marc_jax.cli import problems
from marc_jax.cli import solve as command
from marc_jax.cli.picture import draw_allocation
from marc_jax.cli.table import result_rows, student_quantile
from marc_jax.io import load_solution
from tests.io.files import arrays, write
from tests.support import check_solution

CHEAP = "--protocol direct --method greedy+equal --no-bound"
VALUES = arrays((8,), 2, 4)


def assert_solves(path, problem, method="greedy+equal", **options):
    found, expected = load_solution(path), mj.solve(problem, "direct", method, **options)
    check_solution(problem, "direct", found)
    jax.tree.map(np.testing.assert_array_equal, found, expected)
    return found


def test_a_file_gives_the_python_calls_answer_and_a_true_table(run):
    table, _ = run(f"problem.npz {CHEAP} --out result.mat --repeat 2")
    solution = assert_solves("result.mat", mj.Problem(**VALUES))
    columns = {"sum rate": solution.sum_rate, "weighted rate": solution.objective}
    for label, values in (columns | {"source 1": solution.user_rates[:, 1]}).items():
        low, high = scipy.stats.ttest_1samp(values, 0).confidence_interval()
        mean, _, half_width, *_ = table[label].split()
        assert float(mean) == pytest.approx(values.mean(), rel=1e-5)
        assert float(half_width) == pytest.approx((high - low) / 2, rel=0.05)
    assert table["problem"] == "problem.npz: K = 2, N = 4, 8 realisations, float64"
    assert table["iterations"].startswith(f"mean {solution.iterations.mean():.1f}")
    assert table["unconverged"] == "0 of 8"
    assert not table.keys() & {"upper bound", "goal", "infeasible", "means cover"}
    assert "compilation excluded" in table["speed"] and "compilation included" in table["first call"]


def test_a_scenario_follows_its_flags(run):
    flags = "--realisations 8e0 --seed 5 --snr-db -3 --relay-position 0.2 --weights 1,2"
    flags += " --set path_loss_exponent=3"
    table, _ = run(f"{CHEAP} {flags} --precision float64 --out result.npz")
    scenario = mj.Scenario(snr_db=-3, relay_position=0.2, weights=[1, 2], path_loss_exponent=3)
    assert_solves("result.npz", scenario.sample(jax.random.key(5), 8, dtype=np.float64))
    with np.load("result.npz") as file:
        assert mj.Scenario(**json.loads(str(file["scenario"]))) == scenario and file["seed"] == 5
    assert "compilation included" in table["speed"]


def test_random_carriers_follow_the_seed(run):
    run(f"problem.npz {CHEAP} --method random+equal --seed 3 --out result.npz")
    assert_solves("result.npz", mj.Problem(**VALUES), "random+equal", key=jax.random.key(3))


def test_options_history_and_precision(run):
    table, _ = run(f"problem.npz {CHEAP} --option max-iterations=1 --history --precision float32 --out r.npz")
    problem = mj.Problem(**{name: value.astype(np.float32) for name, value in VALUES.items()})
    solution = assert_solves("r.npz", problem, mj.TwoStage(mj.Greedy(1), mj.Equal()), history=True)
    assert not solution.converged.all() and table["unconverged"] == f"{(~solution.converged).sum()} of 8"


@pytest.mark.costly
def test_every_method_is_held_to_the_bound_over_all_owners(run, monkeypatch):
    def with_a_bound_for_its_own_owners(problem, protocol, _, **options):
        solution = mj.solve(problem, protocol, "greedy+equal", **options)
        return dataclasses.replace(solution, upper_bound=solution.objective)

    best, _ = run("problem.npz --protocol direct --out best.npz")
    monkeypatch.setattr(command, "solve", with_a_bound_for_its_own_owners)
    table, _ = run("problem.npz --protocol direct --method greedy+joint --out result.npz")
    bound = load_solution("best.npz").upper_bound
    gap = 100 * (1 - load_solution("result.npz").objective / bound)
    assert table["upper bound"] == best["upper bound"] and best["method"] == "dual"
    assert gap.mean() > 0.1 and table["gap to bound"] == f"mean {gap.mean():.3g}%, worst {gap.max():.3g}%"
    with np.load("result.npz") as file:
        np.testing.assert_array_equal(file["global_bound"], bound)


def test_sampling_in_pieces_changes_no_realisation(monkeypatch):
    monkeypatch.setattr(problems, "_GAINS_A_PIECE", 8 * 20)
    found = problems.sample_to_host(mj.Scenario(), 5, 19, "float64")
    pieces = [mj.Scenario().sample(jax.random.key(5), 8, start=i, dtype=np.float64) for i in (0, 8, 16)]
    jax.tree.map(
        lambda x, *parts: np.testing.assert_allclose(x, np.concatenate(parts)[:19], 1e-13), found, *pieces
    )


def test_file_flags_reach_the_reader(run, tmp_path):
    decibels = {name: 10 * np.log10(VALUES[name]).T - 120 for name in ("gain_sd", "gain_sr", "gain_rd")}
    decibels["gain_sd"][0, 0, 0] = np.nan
    write(tmp_path, "v7.3", {"a": {"G": decibels.pop("gain_sd"), **decibels}, "b": decibels})
    flags = (
        "--axes NKB --struct a --var gain_sd=G --gains-in-db --nan-as-dead --noise-power -90 --noise-in-dbm"
    )
    run(f"problem.mat {CHEAP} {flags} --source-budget 30,40 --relay-budget 20 --budgets-in-dbm --out r.npz")
    direct = VALUES["gain_sd"].copy()
    direct[0, 0, 0] = 0
    problem = mj.Problem(direct, VALUES["gain_sr"], VALUES["gain_rd"], [1, 10], 0.1)
    check_solution(problem, "direct", load_solution("r.npz"))


@pytest.mark.parametrize("factor", [1e13, 1e-13])
def test_units_and_order_leave_the_rate_alone(run, tmp_path, factor):
    expected = mj.solve(mj.Problem(**VALUES), "direct", "greedy+equal").user_rates
    order = [2, 0, 3, 1]
    changed = {name: VALUES[name][:, ::-1, order] * factor for name in ("gain_sd", "gain_sr")}
    changed |= {"gain_rd": VALUES["gain_rd"][:, order] * factor, "weights": VALUES["weights"][:, ::-1]}
    changed["source_budget"] = VALUES["source_budget"][:, ::-1] / factor
    changed["relay_budget"] = VALUES["relay_budget"] / factor
    write(tmp_path, "v7", changed)
    run(f"problem.mat {CHEAP} --out result.npz")
    np.testing.assert_allclose(load_solution("result.npz").user_rates[:, ::-1], expected, rtol=1e-12)


def test_an_assumed_axis_order_is_one_line_of_warning(run, tmp_path):
    write(tmp_path, "v7", VALUES | {"source_budget": 1, "relay_budget": 1, "weights": 1})
    _, err = run(f"problem.mat {CHEAP} --device cpu")
    assert err.startswith("warning: gain_sd (8x2x4) is read as BKN") and err.count("\n") == 1


def test_the_picture_shows_the_chosen_allocation(run):
    run(f"problem.npz {CHEAP} --plot allocation.png --plot-index 7 --out result.npz")
    assert matplotlib.image.imread("allocation.png").std() > 0.1
    solution = load_solution("result.npz")
    _, *panels = draw_allocation(mj.Problem(**VALUES), solution, "direct", "greedy+equal", 7).axes
    power, relay, rate = (
        [bar.vertices[:, 1].max() for bar in axes.collections[0].get_paths()] for axes in panels
    )
    np.testing.assert_allclose([power, relay], [solution.source_power[7], solution.relay_power[7]])
    assert np.mean(rate) == pytest.approx(solution.sum_rate[7])


def test_one_silent_realisation_of_many_sources():
    problem = mj.Problem(np.zeros((20, 3)), np.zeros((20, 3)), np.zeros(3), 1, 1)
    zero = np.float64(0)
    solution = mj.Solution(np.arange(3), *np.zeros((2, 3)), np.zeros(20), zero, zero, np.False_, np.int32(9))
    rows = dict(result_rows(problem, solution, zero))
    assert rows["sum rate"] == "0.00000 bit/s/Hz" and len(rows["sources 16-19"].split()) == 4
    assert rows["gap to bound"] == "mean 0%, worst 0%" and rows["unconverged"] == "1 of 1"
    assert draw_allocation(problem, solution, "af", "dual", 0).axes[-1].get_ylabel() == "Owner"


@pytest.mark.parametrize("degrees", [1, 99, 100, 10**6])
def test_student_quantile(degrees):
    assert student_quantile(degrees) == pytest.approx(scipy.stats.t.ppf(0.975, degrees), rel=2e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--protocol amplify", "unknown protocol 'amplify'"),
        ("--protocol adf+twoslot", "mixture 'adf+twoslot': 'twoslot'"),
        ("--block-size 0", "block_size must be a whole number of at least 1"),
        ("problem.npz --block-size -1", "block_size must be a whole number of at least 1"),
        ("--block-size 2 --set block_size=2", "block_size is given twice"),
        ("--method hungarian+equal --block-size 2", "no meaning with resource blocks"),
        ("--method gradient --relays 2 --protocol af+cf", "several relays and a mixture"),
        ("--relays 17", "above the limit of 16"),
        ("--relays 2 --relay-budget 1,2,3", "relay_budget has shape (3,)"),
        ("--relay-position 0.2,0.4", "relay_position has shape (2,)"),
        ("problem.npz --relays 2", "--relays does not apply"),
        ("--method greedy+seperate", "Did you mean 'separate'?"),
        ("--method exhaustive --subcarriers 256", "dual"),
        ("--option tolerance", "NAME=VALUE"),
        ("--option tolerence=1", "Did you mean 'tolerance'?"),
        ("--option tolerance=small", "tolerance must be"),
        ("--precision half", "unknown precision"),
        ("--device gpu:99", "gpu:99"),
        ("--sources 0", "sources must be"),
        ("--subcarriers 100000000", "above the limit"),
        ("--realisations 2.5", "--realisations must be a whole number"),
        ("--realisations 1e999", "--realisations must be a whole number"),
        ("--realisations 1e15", "marc-jax sweep"),
        ("--seed -1", "--seed must be"),
        ("--snr-db nan", "snr_db is nan"),
        ("--relay-position 1", "same place"),
        ("--weights 1,x", "--weights takes a number"),
        ("--set snr=3", "Did you mean 'snr_db'?"),
        ("--set sources=3 --sources 2", "sources is given twice"),
        ("--goal maxmin", "Did you mean 'max-min'?"),
        ("--goal min-power", "needs a positive min_rate"),
        ("problem.npz --goal min-power --min-rate 0,0", "needs a positive min_rate"),
        ("--goal energy-efficiency", "needs --circuit-power"),
        ("--goal energy-efficiency --circuit-power 0", "--circuit-power must be a positive number"),
        ("--goal energy-efficiency --circuit-power nan", "--circuit-power must be a positive number"),
        ("--circuit-power 1", "--circuit-power does not apply"),
        ("--min-rate -1", "min_rate is negative"),
        ("--min-rate 1 --set min_rate=2", "min_rate is given twice"),
        ("--ignore-limits", "--ignore-limits does not apply"),
        ("problem.npz --min-rate 1,nan", "min_rate[1] is NaN"),
        ("problem.npz --min-rate 1,2,3", "min_rate is 3 where"),
        ("problem.npz --total-budget -1", "total_budget is negative"),
        ("problem.npz --precision float32 --min-rate 1e-60", "min_rate holds 1e-60, too extreme"),
        ("--gains-in-db", "--gains-in-db does not apply"),
        ("--noise-power 0", "--noise-power does not apply"),
        ("--history", "--history does not apply"),
        ("--plot-index 0", "--plot-index does not apply"),
        ("problem.npz --sources 2", "--sources does not apply"),
        ("problem.npz --snr-db 0", "--snr-db does not apply"),
        ("problem.npz --seed 0", "--seed does not apply"),
        ("problem.npz --max-gib 1e-9", "above the limit"),
        ("problem.npz --precision float32 --relay-budget 1e-60", "relay_budget holds 1e-60, too extreme"),
        ("problem.npz --plot a.png --plot-index 8", "--plot-index is 8"),
        ("problem.npz --plot a.txt", "must end in .png"),
        ("problem.npz --out result.csv", "must end in .npz or .mat"),
        ("problem.npz --out nowhere/result.npz", "does not exist"),
        ("problem.npz --out ./problem.npz", "is the input file"),
        ("--out problem.npz", "holds channels"),
        ("missing.npz", "missing.npz: No such file"),
        (".", "directory"),
    ],
)
def test_bad_input_gets_one_line_before_any_solving(run, tmp_path, monkeypatch, arguments, message):
    monkeypatch.setattr(command, "solve", lambda *_, **__: pytest.fail("solving began"))
    before = (tmp_path / "problem.npz").read_bytes()
    table, err = run(arguments, status=1)
    assert not table and err.startswith("error: ") and err.count("\n") == 1 and message in err
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_text_from_files_and_arguments_stays_text(run, tmp_path):
    name = "[bold]\x1b[2J.npz"
    (tmp_path / "problem.npz").rename(name)
    table, _ = run(f"{name} {CHEAP}")
    assert table["problem"].startswith(r"[bold]\x1b[2J.npz")
    write(tmp_path, "npz", {"[red]\x1b[31m\n": 1})
    assert r"[red]\x1b[31m\n (int64)" in run("problem.npz", status=1)[1]


def test_a_real_process_follows_the_files_precision_caches_and_stays_light(tmp_path):
    path = write(tmp_path, "npz", arrays((), 2, 4))
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    done = subprocess.run(
        [
            sys.executable,
            "-X",
            "importtime",
            "-m",
            "marc_jax",
            "solve",
            path,
            *CHEAP.split(),
            "--out",
            "r.npz",
        ],
        cwd=tmp_path,
        env=environment | {"XDG_CACHE_HOME": str(tmp_path), "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert load_solution(tmp_path / "r.npz").sum_rate.dtype == np.float64
    assert "running on the CPU" in done.stderr and "sum rate" in done.stdout
    assert (tmp_path / "marc-jax").is_dir()
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "jax" in imported and not imported & {"scipy.io", "xarray", "matplotlib", "h5py", "optax"}
