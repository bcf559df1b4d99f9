import types

from marc_jax.runtime import progress
from marc_jax.sweep.progress import Reporter


def test_time_left_ignores_resumed_work_and_compilation(monkeypatch, capsys):
    clock = types.SimpleNamespace(monotonic=iter([500, 560, 600]).__next__)
    monkeypatch.setattr(progress, "time", clock)
    with Reporter(progress=True).bar(50, 100) as advance:
        for work in (10, 10, 30):
            advance(work)
    assert capsys.readouterr().err.splitlines() == [
        "resuming: 50% is already done",
        "60% done, estimating the time left",
        "70% done, 0:03:00 left",
        "100% done, 0:00:00 left",
    ]
