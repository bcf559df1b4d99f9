import shlex

import pytest

from marc_jax.cli import main
from tests.io.files import arrays, write


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs `marc-jax solve` in a folder with problem.npz, and gives its table and its standard error."""
    monkeypatch.chdir(tmp_path)
    write(tmp_path, "npz", arrays((8,), 2, 4))

    def invoke(arguments, status=0):
        with pytest.raises(SystemExit) as stopped:
            main(["solve", *shlex.split(arguments)])
        out, err = capsys.readouterr()
        assert stopped.value.code == status, err
        rows = (line.partition("  ") for line in out.splitlines())
        return {label: value.strip() for label, _, value in rows}, err

    return invoke
