"""Why a sweep on a Dask cluster makes no progress. Only the cluster's state counts, never a chunk's time."""

import math
from collections.abc import Callable, Mapping
from typing import Any

#: Workers report about once a second, and a scheduler answers at once.
_SILENT_SECONDS = 30
_REMINDER_SECONDS = 300
#: How long a state that rarely mends itself may last.
_GIVE_UP_SECONDS = 600

RESUME = "Finished chunks are kept, so run the sweep again to resume"
MEMORY_ADVICE = "start the workers with a higher --memory-limit (0 for none), or use a smaller chunk size"

#: By address, as in the scheduler's `identity`.
Workers = Mapping[str, Mapping[str, Any]]


def stuck_workers(workers: Workers) -> list[str]:
    """Those that are paused with nothing under way, whose end could free memory."""
    return [
        address
        for address, worker in workers.items()
        if worker["status"] == "paused" and not worker["metrics"].get("task_counts", {}).get("executing")
    ]


class StallWatch:
    """Is shown the cluster now and then, and says what holds the sweep up. Times are in seconds."""

    def __init__(self, notify: Callable[[str], None], own_workers: bool) -> None:
        self._notify, self._own_workers = notify, own_workers
        self._heard: dict[str, tuple[float, float]] = {}  # a worker's last report, and when we first saw it
        self._had_workers = False
        self._departures = 0
        self._hopeless_since: float | None = None
        self._said: dict[str, float] = {}

    def chunk_finished(self) -> None:
        self._had_workers, self._departures, self._hopeless_since = True, 0, None
        # Whatever stops the sweep next is news. Workers that only slow it down are not.
        self._said = {topic: when for topic, when in self._said.items() if topic.startswith("some ")}

    def scheduler_silent(self, since: float, now: float) -> None:
        cause = f"the Dask scheduler has not answered for {now - since:.0f} s"
        if now - since > _GIVE_UP_SECONDS:
            raise OSError(f"{cause}. {RESUME}")
        if now - since > _SILENT_SECONDS:
            self._say("scheduler", f"{cause}; check its machine and the network", now)

    def observe(self, workers: Workers, now: float) -> None:
        self._departures += len(self._heard.keys() - workers.keys())
        self._had_workers |= bool(workers)
        self._note_reports(workers, now)
        stuck = stuck_workers(workers)
        hopeless = None
        if not workers and self._own_workers:
            hopeless = "the sweep's worker processes have died and not restarted"
        elif not workers:
            self._say("no workers", self._no_workers(), now)
        elif len(stuck) == len(workers):
            hopeless = f"every Dask worker is paused {_memory(workers, stuck[0])}; {MEMORY_ADVICE}"
            self._say("all paused", f"no progress: {hopeless}", now)
        elif stuck:
            share = f"{len(stuck)} of {len(workers)} Dask workers"
            self._say("some paused", f"{share} paused {_memory(workers, stuck[0])}; {MEMORY_ADVICE}", now)
        if workers and self._departures > 1:
            cause = f"{self._departures} Dask workers have died or left since a chunk last finished"
            advice = f"If they run out of memory, {MEMORY_ADVICE}. A chunk must also fit in a job's wall time"
            self._say("departures", f"{cause}. {advice}", now)
        self._limit(hopeless, now)

    def _note_reports(self, workers: Workers, now: float) -> None:
        # `last_seen` is on the scheduler's clock, so only its changes mean anything here.
        before, self._heard = self._heard, {}
        for address, worker in workers.items():
            seen, since = before.get(address, (None, now))
            self._heard[address] = worker["last_seen"], since if seen == worker["last_seen"] else now
            if (silence := now - self._heard[address][1]) > _SILENT_SECONDS:
                cause = f"the Dask worker {address} has not reported for {silence:.0f} s"
                self._say("some silent", f"{cause}; its chunks run elsewhere once Dask drops it", now)

    def _no_workers(self) -> str:
        if not self._had_workers:
            return "waiting for a Dask worker to join: the scheduler has none yet"
        return (
            "waiting for a Dask worker to join: no workers are left, perhaps because their jobs reached "
            "the wall time or ran out of memory. Start more, or stop the sweep; finished chunks are kept"
        )

    def _limit(self, hopeless: str | None, now: float) -> None:
        if hopeless is None:
            self._hopeless_since = None
        elif self._hopeless_since is None:
            self._hopeless_since = now
        elif now - self._hopeless_since > _GIVE_UP_SECONDS:
            raise OSError(f"no progress for {_GIVE_UP_SECONDS // 60} minutes: {hopeless}. {RESUME}")
        elif self._own_workers and now - self._hopeless_since > _SILENT_SECONDS:
            self._say("not restarted", f"no progress: {hopeless}", now)

    def _say(self, topic: str, message: str, now: float) -> None:
        if now - self._said.get(topic, -math.inf) > _REMINDER_SECONDS:
            self._said[topic] = now
            self._notify(message)


def _memory(workers: Workers, address: str) -> str:
    used, limit = workers[address]["metrics"].get("memory"), workers[address]["memory_limit"]
    figures = f" ({address} uses {used / 2**20:,.0f} of {limit / 2**20:,.0f} MiB)" if used and limit else ""
    return f"near the memory limit{figures}"
