import pytest

from marc_jax.sweep import chunks, executors, plots
from tests.sweep.helpers import run


@pytest.fixture(scope="session")
def expected(tmp_path_factory):
    return run(tmp_path_factory.mktemp("expected"))


@pytest.fixture
def figures(monkeypatch):
    """The figures by file name, in place of the files."""
    drawn = {}
    monkeypatch.setattr(
        plots, "save_figure", lambda figure, stem: drawn.update({stem.name: figure}) or [stem]
    )
    return drawn


@pytest.fixture
def solved(monkeypatch):
    """The spans that get solved in this process."""
    spans = []

    def record(task, devices):
        spans.append(task.span)
        return chunks.solve_chunk(task, devices)

    monkeypatch.setattr(executors, "solve_chunk", record)
    return spans
