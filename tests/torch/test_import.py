"""What holds with or without PyTorch. The tests on tensors are in tests/interop."""

import importlib
import subprocess
import sys

import pytest


def test_without_pytorch_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.delitem(sys.modules, "marc_jax.torch", raising=False)
    with pytest.raises(ImportError, match=r"needs PyTorch.*pip install '\.\[torch\]'"):
        importlib.import_module("marc_jax.torch")


@pytest.mark.costly
def test_the_rest_of_the_package_never_imports_pytorch(tmp_path):
    (tmp_path / "torch.py").write_text("raise SystemExit('torch was imported')")
    program = (
        f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import marc_jax.cli, marc_jax.io, marc_jax.sweep"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
