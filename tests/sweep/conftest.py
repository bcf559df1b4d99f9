import pytest

from marc_jax.sweep import chunks, executors
from tests.sweep.helpers import run


@pytest.fixture(scope="session")
def expected(tmp_path_factory):
    return run(tmp_path_factory.mktemp("expected"))


@pytest.fixture
def solved(monkeypatch):
    """The spans that get solved in this process."""
    spans = []

    def record(task, devices):
        spans.append(task.span)
        return chunks.solve_chunk(task, devices)

    monkeypatch.setattr(executors, "solve_chunk", record)
    return spans
