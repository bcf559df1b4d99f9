import codecs
import dataclasses
import re
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest

from marc_jax.channels import Scenario
from marc_jax.sweep import SweepConfig, run_sweep
from marc_jax.sweep.chunks import list_points
from marc_jax.sweep.config import config_from_mapping, identity
from marc_jax.sweep.config_file import read_config
from tests.sweep.helpers import CONFIG, TOML

SAVED_FORMS = {
    "plain": TOML.encode(),
    "utf-8 mark": TOML.encode("utf-8-sig"),
    "utf-16": TOML.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + TOML.encode("utf-16-be"),
    "utf-16 unmarked": TOML.encode("utf-16-le"),
    "utf-32": TOML.encode("utf-32"),
    "crlf": TOML.replace("\n", "\r\n").encode(),
    "cr": TOML.replace("\n", "\r").encode(),
    "upper case": TOML.upper().encode(),
    "one name": TOML.replace('["af"]', '" AF"').encode(),
    "float count": TOML.replace("60", "6e1").encode(),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms_mean_the_same(tmp_path, form):
    (tmp_path / "sweep.toml").write_bytes(SAVED_FORMS[form])
    assert read_config(tmp_path / "sweep.toml") == SweepConfig(**CONFIG)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"", "is empty"),
        (b"seed = 1\n# caf\xe9", "line 2 is not UTF-8"),
        (TOML[:-4].encode(), "not valid TOML"),
        (b"methods = dual", "line 1.*methods = dual"),
        (b"seed = " + b"[" * 5000, "nested too deeply"),
        (b"realizations = 5", "Did you mean 'realisations'"),
        (b"[axes]\nrelay_positon = [0.5]", "Did you mean 'relay_position'"),
        (b"[scenario]\nsubcarrier = 4", "Did you mean 'subcarriers'"),
        (b"snr_db = 3", r"snr_db belongs under \[scenario\]"),
        (b"[axes]\nseed = 3", "move it above"),
        (b"axes = 3", "must be a table"),
        (b"seed = 1\nSEED = 2", "'seed' twice"),
        (b'protocols = "adff"', "Did you mean 'adf'"),
        (b'protocols = ["af", "AF"]', "'af' twice"),
        (b"methods = []", "methods is empty"),
        (b"methods = [3]", "must be names"),
        (b"[options.dual]\ntolerence = 1e-3", "options of dual.*tolerance"),
        (b"[options.gradient]\nmax_iterations = 3", "gradient"),
        (b"realisations = 2.5", "whole number"),
        (b"realisations = true", "whole number"),
        (b"realisations = 1e12", "above the limit"),
        (b"realisations = 1e9\n[axes]\nsnr_db = [0,1,2,3,4,5,6,7,8,9,10]", "size.*above the limit"),
        (b"seed = -1", "seed must be"),
        (b"outage = 5", "between 0 and 1"),
        (b'bound = "no"', "true or false"),
        (b'precision = "half"', "float32, float64"),
        (b"[axes]\nsnr_db = []", "snr_db is empty"),
        (b"[axes]\nsnr_db = [1, 1.0]", "twice"),
        (b"[axes]\nsnr_db = [nan]", "finite"),
        (b"[axes]\nsnr_db = [2020-01-01]", "finite number"),
        (b"[axes]\nsnr_db = [0, 500]", "at snr_db = 500.*float32"),
        (b"[axes]\nrelay_position = [0.5, 1]", "at relay_position = 1.*same place"),
        (b'goal = "maxmin"', "Did you mean 'max-min'"),
        (b'goal = ["max-min"]', r"goal takes one value.*\[axes\]"),
        (b'[axes]\ngoal = ["max-min", 3]', "unknown goal 3"),
        (b'[scenario]\ngoal = "max-min"', "move it above"),
        (b'goal = "min-power"', "needs a positive min_rate"),
        (b'goal = "min-power"\n[axes]\nmin_rate = [[0, 1], 0]', "at min_rate = 0: .*positive min_rate"),
        (b'[axes]\ngoal = ["max-min", "energy-efficiency"]', "needs a circuit_power"),
        (b'goal = "energy-efficiency"\ncircuit_power = 0', "circuit_power must be a positive"),
        (b'goal = "energy-efficiency"\ncircuit_power = 1e50', "too extreme for float32"),
        (b'goal = "energy-efficiency"\n[axes]\ncircuit_power = [1, -1]', "circuit_power must be a positive"),
        (b"circuit_power = 1", "belongs to the goal 'energy-efficiency'"),
        (b"min_rate = 1", r"min_rate belongs under \[scenario\]"),
        (b"[axes]\nmin_rate = [1, -1]", "at min_rate = -1: min_rate is negative"),
        (b"[scenario]\nmin_rate = nan", "min_rate must be a finite"),
        (b"[scenario]\ntotal_budget = -1", "total_budget is negative"),
        (b"[scenario]\nsubcarriers = 1e9", "above the limit"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_bad_config_is_refused_before_anything_is_written(tmp_path, text, message):
    (tmp_path / "sweep.toml").write_bytes(text)
    with pytest.raises(ValueError, match=message):
        run_sweep(tmp_path / "sweep.toml", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_too_many_points_are_refused_without_listing_them():
    with pytest.raises(ValueError, match="number of points"):
        SweepConfig(axes=dict.fromkeys(["snr_db", "relay_position", "weights"], range(1000)))


def test_every_scenario_field_can_be_an_axis():
    for field in dataclasses.fields(Scenario):
        assert SweepConfig(axes={field.name: [field.default]}).axes == {field.name: (field.default,)}


def test_an_axis_overrides_the_scenario_and_takes_arrays():
    config = SweepConfig(scenario={"snr_db": 7, "sources": 3}, axes={"snr_db": np.linspace(0, 1, 3)})
    scenarios = [point.scenario for point in list_points(config)]
    assert scenarios == [Scenario(sources=3, snr_db=snr) for snr in (0, 0.5, 1)]


def test_identity_ignores_spelling_and_presentation_only():
    base = identity(SweepConfig(**CONFIG))
    assert identity(SweepConfig(**CONFIG, scenario={"snr_db": 0.0}, title="x", outage=0.1)) == base
    for change in ({"seed": 4}, {"scenario": {"snr_db": 1}}, {"precision": "float64"}, {"bound": True}):
        assert identity(SweepConfig(**CONFIG | change)) != base


def test_the_manuals_configs_are_valid(tmp_path):
    with h5py.File(tmp_path / "campus.h5", "w") as file:
        for name, shape in {"direct": (5, 2, 4), "to_relay": (5, 2, 4), "from_relay": (5, 4)}.items():
            file[name] = np.full(shape, 1e-6j)
    (tmp_path / "mine.py").write_text("allocate = pick_owners = lambda problem, protocol, key, steps=1: None")
    page = (Path(__file__).parents[2] / "docs" / "sweeps.md").read_text(encoding="utf-8")
    examples = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    assert examples
    for example in examples:
        assert len(list_points(config_from_mapping(tomllib.loads(example)), tmp_path)) > 1


def test_an_snr_beyond_the_solvers_range_is_refused_before_any_work(tmp_path):
    with pytest.raises(ValueError, match="at snr_db = 170: .* too high for float32"):
        run_sweep({"axes": {"snr_db": [0, 170]}}, tmp_path / "out")
    assert not (tmp_path / "out").exists()
    assert len(list_points(SweepConfig(axes={"snr_db": [0, 170]}, precision="float64"))) == 2


def test_one_list_on_the_weights_axis_gets_a_warning():
    with pytest.warns(UserWarning, match="list of lists"):
        SweepConfig(axes={"weights": [1, 2]})


def test_a_config_shares_nothing_with_its_caller():
    def given():
        return {
            "methods": ["greedy+equal"],
            "scenario": {"weights": np.array([1.0, 2.0])},
            "axes": {"snr_db": np.array([0.0, 5.0]), "relay_xy": [[0.4, 0.1], np.array([0.2, 0])]},
            "options": {"greedy+equal": {"max_iterations": np.array(3)}},
        }

    mine = given()
    config = SweepConfig(**mine)
    mine["methods"].append("dual")
    mine["options"]["greedy+equal"]["max_iterations"] += 1
    for values in (mine["scenario"]["weights"], mine["axes"]["snr_db"], *mine["axes"]["relay_xy"]):
        values[0] = 9
    for table in (mine["scenario"], mine["axes"], mine["options"]["greedy+equal"]):
        table.clear()
    dataclasses.replace(config).options["greedy+equal"].clear()
    assert config == SweepConfig(**given())
