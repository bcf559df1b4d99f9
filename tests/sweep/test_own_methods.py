"""Users' functions as a sweep's methods. Their numbers are checked with the tests' own model."""

import json
import shutil
import sys

import jax
import numpy as np
import pytest

import marc_jax as mj
from marc_jax.cli import main
from marc_jax.sweep import SweepConfig, open_sweep, plot_sweep
from marc_jax.sweep.config import use_precision
from tests.support import as_numpy, user_rates
from tests.sweep.helpers import assert_same, contents, run, summary_rows

MODULE = """\
import pathlib

import jax
import numpy as np

HERE = pathlib.Path(__file__).parent


def strongest(problem, protocol, key):
    return np.asarray(problem.gain_sd).argmax(-2)


def Flat(problem, protocol, key, share=1.0, label="Kept"):
    assert label == "Kept" and isinstance(share, float)
    owner = strongest(problem, protocol, key)
    flat = np.ones(owner.shape, problem.gain_sd.dtype) / owner.shape[-1]
    budget = np.take_along_axis(np.asarray(problem.source_budget), owner, -1)
    return owner, share * flat * budget, flat * np.asarray(problem.relay_budget)[:, None]


def greedy_for_some(problem, protocol, key):
    owner, source_power, relay_power = Flat(problem, protocol, key)
    return owner, source_power, relay_power * np.where(owner[:, :1] == 0, 100, 1).astype(relay_power.dtype)


def drawn(problem, protocol, key):
    return jax.vmap(lambda key: jax.random.randint(key, (problem.subcarriers,), 0, problem.sources))(key)


def fragile(problem, protocol, key):
    if (HERE / "break").exists() and problem.gain_rd[0, 0] == np.load(HERE / "break"):
        raise KeyError("no such layer")
    return Flat(problem, protocol, key)
"""
COUNT, SEED = 60, 3


def write_config(folder, *methods, more=""):
    folder.mkdir(exist_ok=True)
    if not (folder / "Mine.py").exists():
        (folder / "Mine.py").write_text(MODULE)
    path = folder / "sweep.toml"
    path.write_text(f"realisations = {COUNT}\nseed = {SEED}\nmethods = {json.dumps(methods)}\n{more}")
    return path


def draws():
    with use_precision("float32"):
        return as_numpy(mj.Scenario().sample(jax.random.key(SEED), COUNT, dtype="float32"))


def flat_rates(share=1.0):
    problem = draws()
    owner = problem.gain_sd.argmax(-2)
    source_power = share * np.take_along_axis(problem.source_budget, owner, -1) / problem.subcarriers
    relay_power = np.broadcast_to(problem.relay_budget[:, None] / problem.subcarriers, owner.shape)
    return user_rates(problem, "af", owner, source_power, relay_power)


def of(results, method):
    return results.sel({"protocol": "af", "method": method})


def break_last_chunk(folder):
    with (folder / "break").open("wb") as file:
        np.save(file, draws().gain_rd[40, 0])


def edit(folder):
    """Of the same length, and perhaps in the same second."""
    (folder / "Mine.py").write_text(MODULE.replace("share=1.0", "share=0.5"))


def silent(problem, protocol, key):
    return np.asarray(problem.gain_sd).argmax(-2), 0 * problem.gain_rd, 0 * problem.gain_rd


def test_a_function_beside_the_config_gets_its_options_and_its_true_rates(tmp_path):
    options = '[options."Mine:Flat"]\nshare = 1.0\nlabel = "Kept"\n[options."Mine:fragile"]\n'
    results = run(
        tmp_path / "out", write_config(tmp_path / "code", "Mine:Flat", "Mine:fragile", more=options)
    )
    assert list(results.method) == ["Mine:Flat", "Mine:fragile"] and results.feasible.all()
    np.testing.assert_allclose(of(results, "Mine:Flat").user_rates, flat_rates(), rtol=1e-5)
    assert results.upper_bound.isnull().all()
    assert list(json.loads(results.attrs["inputs"])["code"]["Mine:Flat"]) == ["Mine.py"]


def test_a_functions_keys_do_not_depend_on_the_chunks(tmp_path):
    config = write_config(tmp_path, "Mine:drawn+equal", "Mine:strongest+equal")
    results = run(tmp_path / "a", config)
    assert_same(run(tmp_path / "b", config, chunk=30), results)
    shares = results.user_rates.isel(protocol=0, source=0) / results.sum_rate.isel(protocol=0)
    assert 0.3 < shares[0].mean() < 0.7 and (results.sum_rate[0, 1].mean() > results.sum_rate[0, 0].mean())


def test_infeasible_allocations_are_counted_and_not_averaged(tmp_path, capsys):
    config = write_config(tmp_path, "Mine:greedy_for_some")
    with pytest.raises(SystemExit, match="0"):
        main(["sweep", str(config), "--out", str(tmp_path / "out"), "--chunk", "20", "--no-plots"])
    keeps = draws().gain_sd.argmax(-2)[:, 0] != 0
    (row,) = summary_rows(tmp_path / "out")
    assert 0 < keeps.sum() == int(row["averaged_draws"]) < COUNT
    assert float(row["infeasible_share"]) == pytest.approx(1 - keeps.mean())
    assert float(row["sum_rate_mean"]) == pytest.approx(flat_rates().sum(-1)[keeps].mean(), rel=1e-5)
    assert "infeasible" in capsys.readouterr().out


def test_an_exception_names_the_method_and_keeps_finished_chunks(tmp_path, solved):
    config = write_config(tmp_path, "greedy+equal", "Mine:fragile")
    break_last_chunk(tmp_path)
    with pytest.raises(mj.MethodError, match=r"(?s)Mine:fragile.*KeyError.*no such layer.*40 to 59"):
        run(tmp_path / "out", config)
    (tmp_path / "break").unlink()
    solved.clear()
    results = run(tmp_path / "out", config)
    assert solved == [(0, 40, 60)]
    np.testing.assert_allclose(of(results, "Mine:fragile").user_rates, flat_rates(), rtol=1e-5)


@pytest.mark.parametrize("state", ["stopped", "finished", "finished without chunks"])
def test_changed_code_is_refused_or_on_request_solved_again_alone(tmp_path, state, monkeypatch):
    config, out = write_config(tmp_path, "greedy+equal", "Mine:fragile"), tmp_path / "out"
    before = run(out, config)
    if state == "stopped":
        (out / "results.nc").unlink()
        (out / "chunks" / "0-20-40.npz").unlink()
    elif state != "finished":
        shutil.rmtree(out / "chunks")
    edit(tmp_path)
    held = contents(out)
    with pytest.raises(ValueError, match=r"changed.*Mine\.py, of Mine:fragile.*--redo-changed"):
        run(out, config)
    assert contents(out) == held

    calls, assign = [], mj.Greedy.assign
    monkeypatch.setattr(mj.Greedy, "assign", lambda *given: calls.append(len(given[2].a)) or assign(*given))
    after = run(out, config, redo_changed=True)
    assert sum(calls) == {"stopped": 20, "finished": 0}.get(state, COUNT)
    assert_same(of(after, "greedy+equal"), of(before, "greedy+equal"))
    np.testing.assert_allclose(of(after, "Mine:fragile").user_rates, flat_rates(0.5), rtol=1e-5)
    assert_same(run(out, config), after)


def test_a_redo_that_stops_half_way_never_mixes_two_versions(tmp_path):
    config, out = write_config(tmp_path, "Mine:fragile"), tmp_path / "out"
    run(out, config)
    edit(tmp_path)
    break_last_chunk(tmp_path)
    with pytest.raises(mj.MethodError):
        run(out, config, redo_changed=True)
    (tmp_path / "break").unlink()
    (tmp_path / "Mine.py").write_text(MODULE)
    results = run(out, config, redo_changed=True)
    np.testing.assert_allclose(of(results, "Mine:fragile").user_rates, flat_rates(), rtol=1e-5)


def test_a_function_that_never_ran_can_be_mended_in_the_same_folder(tmp_path):
    config = write_config(tmp_path, "Mine:Flat")
    (tmp_path / "Mine.py").write_text(MODULE.replace("argmax", "argmux"))
    with pytest.raises(mj.MethodError, match="argmux"):
        run(tmp_path / "out", config)
    (tmp_path / "Mine.py").write_text(MODULE)
    assert run(tmp_path / "out", config).feasible.all()


def test_stored_results_open_and_plot_without_the_code(tmp_path, figures):
    config = write_config(tmp_path / "code", "Mine:Flat", more='[options."Mine:Flat"]\nshare = 0.5')
    results = run(tmp_path / "out", config)
    shutil.rmtree(tmp_path / "code")
    assert_same(open_sweep(tmp_path / "out"), results)
    assert plot_sweep(tmp_path / "out") and "sum_rate" in figures
    assert SweepConfig(methods=["nowhere:f", "nowhere:F+Joint"]).methods == ("nowhere:f", "nowhere:F+joint")


@pytest.mark.parametrize(
    ("method", "more", "cause"),
    [
        ("Mien:Flat", "", "Mien"),
        ("Mine:flat", "", "flat"),
        ("Mine:Flat", '[options."Mine:Flat"]\nshear = 1', "shear"),
        ("Mine:Flat", '[options."Mine:Flat"]\nshare = nan', "share must be a finite"),
    ],
)
def test_a_wrong_name_is_refused_before_any_work(tmp_path, method, more, cause):
    with pytest.raises((ValueError, mj.MethodError), match=cause):
        run(tmp_path / "out", write_config(tmp_path, "greedy+equal", method, more=more))
    assert not (tmp_path / "out").exists()


def test_a_config_in_python_takes_the_function_itself(tmp_path):
    results = run(tmp_path, {"realisations": COUNT, "methods": [silent]})
    assert list(results.method) == [f"{__name__}:silent"] and __name__ in sys.modules
    assert results.feasible.all() and (results.sum_rate == 0).all()
    with pytest.raises(ValueError, match="lambda"):
        SweepConfig(methods=[lambda problem, protocol, key: None])


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_redone_method_keeps_the_bound_and_the_proofs(tmp_path, precision):
    more = f'bound = true\nprecision = "{precision}"\n[scenario]\nsubcarriers = 4\nmin_rate = 0.4'
    config = write_config(tmp_path, "Mine:Flat", more=more)
    before = run(tmp_path / "out", config)
    edit(tmp_path)
    after = run(tmp_path / "out", config, redo_changed=True)
    assert_same(after, run(tmp_path / "fresh", config))
    assert after.proven_infeasible.any() and (after.feasible != before.feasible).any()
    assert (after.objective <= after.upper_bound).values[after.feasible].all()


@pytest.mark.costly
def test_workers_find_the_function_and_report_its_exception(tmp_path, solved):
    pytest.importorskip("distributed")
    config = write_config(tmp_path / "code", "Mine:fragile")
    break_last_chunk(tmp_path / "code")
    with pytest.raises(mj.MethodError, match=r"(?s)Mine:fragile.*KeyError.*no such layer"):
        run(tmp_path / "out", config, workers=1)
    kept = len(list((tmp_path / "out" / "chunks").glob("*.npz")))
    (tmp_path / "code" / "break").unlink()
    results = run(tmp_path / "out", config)
    assert kept >= 1 and len(solved) == 3 - kept
    np.testing.assert_allclose(of(results, "Mine:fragile").user_rates, flat_rates(), rtol=1e-5)
