import shutil
import signal
import subprocess
import sys
import time

import pytest

from marc_jax.sweep.chunks import Span
from tests.sweep.helpers import CONFIG, TOML, assert_same, contents, run, summary_rows


def test_chunk_size_does_not_change_the_results(tmp_path, expected):
    assert_same(run(tmp_path, chunk=7), expected)
    assert len(list((tmp_path / "chunks").iterdir())) == 2 * 9


@pytest.mark.costly
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_running_sweep_is_protected_and_a_killed_one_resumes(tmp_path, solved):
    config, out = tmp_path / "sweep.toml", tmp_path / "out"
    config.write_text(TOML.replace("60", "600"))
    command = [sys.executable, "-m", "marc_jax", "sweep", config, "--out", out, "--chunk", "7"]
    with subprocess.Popen(command) as process:
        try:
            while len(list(out.glob("chunks/[0-9]*"))) < 5:
                assert process.poll() is None
                time.sleep(0.005)
            process.send_signal(signal.SIGSTOP)
            with pytest.raises(ValueError, match="another sweep is running"):
                run(out, config)
        finally:
            process.kill()
    assert not (out / "results.nc").exists()
    finished = {path: path.stat().st_mtime_ns for path in out.glob("chunks/[0-9]*")}
    (out / "chunks" / ".0-0-7.0a1b2c3d.tmp.npz").write_bytes(b"cut short")

    resumed = run(out, config, chunk=60)
    assert sum(span.size for span in solved) == 1200 - 7 * len(finished)
    assert {path: path.stat().st_mtime_ns for path in finished} == finished
    assert not list(out.rglob(".*"))
    assert_same(resumed, run(tmp_path / "whole", config, chunk=60))


def test_damaged_chunks_and_only_those_are_recomputed(tmp_path, expected, solved, capsys):
    run(tmp_path / "other", CONFIG | {"seed": 4})
    run(tmp_path / "out")
    folder = tmp_path / "out" / "chunks"
    data = (folder / "0-0-20.npz").read_bytes()
    (folder / "0-0-20.npz").write_bytes(data[: len(data) // 2])
    data = bytearray((folder / "0-40-60.npz").read_bytes())
    data[data.index(b"sum_rate.npy") + 200] ^= 1
    (folder / "0-40-60.npz").write_bytes(data)
    shutil.copy(tmp_path / "other" / "chunks" / "1-0-20.npz", folder)
    shutil.copy(folder / "0-20-40.npz", folder / "1-20-40.npz")
    (tmp_path / "out" / "results.nc").write_bytes(b"")
    solved.clear()
    assert_same(run(tmp_path / "out"), expected)
    assert sorted(solved) == [Span(0, 0, 20), Span(0, 40, 60), Span(1, 0, 20), Span(1, 20, 40)]
    assert capsys.readouterr().err.count("is damaged") == 4


@pytest.mark.parametrize("most_bytes", [1000, 8000], ids=["chunk", "results"])
def test_a_write_that_finds_no_room_is_explained_and_resumes(tmp_path, expected, most_bytes):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, limits[1]))
    try:
        with pytest.raises(OSError, match="make room and run the sweep again"):
            run(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not (tmp_path / "results.nc").exists() and not list(tmp_path.rglob(".*"))
    assert_same(run(tmp_path), expected)


def test_a_different_config_is_refused_and_changes_nothing(tmp_path):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="different config .seed was 3 and is now 4"):
        run(tmp_path, CONFIG | {"seed": 4})
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["results.nc", "summary.csv", "sweep.json"])
def test_someone_elses_files_are_not_replaced(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(ValueError, match="choose another folder"):
        run(tmp_path)
    assert contents(tmp_path) == {tmp_path / name: b"mine"}


def test_a_finished_sweep_is_not_solved_again_even_without_its_chunks(tmp_path, expected, solved):
    run(tmp_path)
    solved.clear()
    run(tmp_path)
    shutil.rmtree(tmp_path / "chunks")
    assert_same(run(tmp_path, CONFIG | {"outage": 0.9}), expected)
    row = summary_rows(tmp_path)[0]
    assert float(row["outage_rate"]) > float(row["sum_rate_mean"]) and not solved
    (tmp_path / "results.nc").write_bytes(b"damaged")
    assert_same(run(tmp_path), expected)
