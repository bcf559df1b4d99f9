import pytest
from typer.testing import CliRunner

from marc_jax.cli import app
from tests.sweep.helpers import TOML, summary_rows


@pytest.fixture
def marc_jax(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sweep.toml").write_text(TOML)
    return lambda line: CliRunner().invoke(app, line.split(), catch_exceptions=False)


def test_sweep_prints_its_means_and_plot_redraws(marc_jax, tmp_path):
    out = tmp_path / "[red]out"
    result = marc_jax("sweep sweep.toml --out [red]out --chunk 20 --device cpu")
    assert result.exit_code == 0 and "left" in result.stderr and "[red]out" in result.stderr
    printed = [float(line.split()[3]) for line in result.stdout.splitlines()[1:]]
    assert printed == pytest.approx([float(row["sum_rate_mean"]) for row in summary_rows(out)], rel=1e-4)
    (out / "sum_rate.png").unlink()
    paths = [tmp_path / line for line in marc_jax("plot [red]out --distributions").stdout.splitlines()]
    assert [path.stem for path in paths] == ["sum_rate"] * 2 + ["distribution"] * 2
    assert [path.read_bytes()[:4] for path in paths] == [b"\x89PNG", b"%PDF"] * 2


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sweep absent.toml --out out", "absent.toml"),
        ("sweep odd.toml --out out", r"\x1b[2J"),
        ("sweep sweep.toml --out sweep.toml", "needs a folder"),
        ("plot .", "not a sweep's folder"),
    ],
)
def test_errors_are_one_line_of_plain_text(marc_jax, tmp_path, line, message):
    (tmp_path / "odd.toml").write_text(r'"\u001b[2J" = 1')
    result = marc_jax(line)
    assert (result.exit_code, result.stdout) == (1, "")
    assert message in result.stderr.splitlines()[-1] and "\x1b" not in result.stderr
