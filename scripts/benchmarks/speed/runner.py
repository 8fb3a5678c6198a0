"""A process that closes the windows that it is sent, and answers with their costs and lists.

It runs on this checkout or on the baseline, whichever `turns.Side` has put on its path. So it
imports streamdeen only once it knows which, and exchanges only pickles of plain values.
"""

import os
import pickle
import resource
import sys
import threading
import time
from collections.abc import Callable
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

_NAMES = {
    # each part's place in this checkout, and in the baseline
    "updater": ("pipeline.updater:Updater", "updater:Updater"),
    "json_lines": ("pipeline.messages:json_lines", "messages:json_lines"),
    "records": ("pipeline.messages:records", "messages:records"),
    "msgpack": ("stream.serialization:MSGPACK", "stream.formats:MSGPACK"),
    "store": ("checkpoint.store:CheckpointStore", "checkpoint.store:Store"),
    "checkpoint": ("checkpoint.codec:Checkpoint", "checkpoint.codec:Checkpoint"),
}


class Cost(NamedTuple):
    """What one window cost, for all the networks together. No time includes compiling."""

    forecasting: float  # seconds to take the events in, fit and rank
    sweeps: float  # the part of that in both models' sweeps; not measured in the baseline
    lines: float  # seconds to encode the forecasts as JSON lines
    committing: float  # seconds to encode them as records, and to write a checkpoint
    messages: float
    written: float  # bytes that the checkpoint added to the disk
    size: float  # bytes in the whole checkpoint
    peak: float  # the process's peak memory so far, in bytes

    @property
    def replayed(self) -> float:
        """The seconds of the window as `replay` closes it."""
        return self.forecasting + self.lines

    @property
    def served(self) -> float:
        """The seconds of the window as `serve` closes it, without the broker."""
        return self.forecasting + self.committing


class Listed(NamedTuple):
    """The links that were published for one window of a network, by their places in `ids`."""

    network: str
    start: int
    ids: Any
    src: Any
    dst: Any
    p: Any


class Stopwatch:
    """Adds up the time during which any thread is inside one of the functions that it watches."""

    def __init__(self, clock: Callable[[], float] = time.perf_counter) -> None:
        self.seconds, self._clock = 0.0, clock
        self._lock, self._depth, self._began = threading.Lock(), 0, 0.0

    def watch(self, owner: Any, name: str) -> None:
        function = getattr(owner, name)

        def watched(*arguments: Any, **options: Any) -> Any:
            self._step(+1)
            try:
                return function(*arguments, **options)
            finally:
                self._step(-1)

        setattr(owner, name, watched)

    def _step(self, change: int) -> None:
        with self._lock:
            now = self._clock()
            self.seconds += (now - self._began) * (self._depth > 0)
            self._depth, self._began = self._depth + change, now


def watch_compiling() -> Stopwatch:
    """Time XLA's and Numba's tracing, compiling and loading. This imports TensorFlow."""
    compiling = Stopwatch()
    compiling.watch(import_module("streamdeen.model.backend"), "_compile")
    compiling.watch(import_module("numba.core.dispatcher").Dispatcher, "compile")
    return compiling


class _Runner:
    """An updater that is set up as the commands do it. Without a `state`, it commits nothing."""

    def __init__(self, settings: dict[str, Any], is_baseline: bool, state: Path | None) -> None:
        startup = import_module("streamdeen.cli.startup")
        startup.for_any_command()
        self._settings = import_module("streamdeen.settings").Settings(**settings)
        startup.for_forecasting(*[self._settings] if is_baseline else [])
        self._compiling, self._sweeps = watch_compiling(), Stopwatch(self._now)
        if not is_baseline:
            self._sweeps.watch(import_module("streamdeen.model.online.inference"), "fit_open_slots")
        self._parts = {name: _find(places[is_baseline]) for name, places in _NAMES.items()}
        self._publication = attrgetter("bulletin" if is_baseline else "publication")
        self._updater = self._parts["updater"](self._settings)
        self._store, self._saved = state and self._parts["store"](state), None

    def close(self, events: Any, watermark: float) -> tuple[tuple[float, ...], list[Any]]:
        """Return the window's `Cost` and each `Listed`, as plain tuples. No list is copied."""
        began, swept, written = self._now(), self._sweeps.seconds, _bytes_written()
        self._updater.add(events)
        updates = list(self._updater.advance(watermark))
        forecast_at = self._now()
        size = self._commit(updates) if self._store else 0
        committed_at = self._now()
        messages = sum(
            self._parts["json_lines"](update, self._settings).count(b"\n") for update in updates
        )
        cost = Cost(
            forecasting=forecast_at - began,
            sweeps=self._sweeps.seconds - swept,
            lines=self._now() - committed_at,
            committing=committed_at - forecast_at,
            messages=messages,
            written=_bytes_written() - written,
            size=size,
            peak=peak_memory(),
        )
        return tuple(cost), [tuple(self._listed(update)) for update in updates]

    def _listed(self, update: Any) -> Listed:
        publication = self._publication(update)
        return Listed(update.name, update.start, publication.ids, *publication.forecast.links)

    def _commit(self, updates: list[Any]) -> int:
        assert self._store
        for update in updates:
            self._parts["records"](update, self._settings, self._parts["msgpack"], per_record=1)
        name = self._store.save(self._parts["checkpoint"](self._updater.snapshot(), {}))
        self._store.prune(name, self._saved)
        self._saved = name
        return self._store.size(name)

    def _now(self) -> float:
        """Read a clock that stands still while code is compiled."""
        return time.perf_counter() - self._compiling.seconds


def _find(place: str) -> Any:
    module, name = place.split(":")
    return getattr(import_module(f"streamdeen.{module}"), name)


def _bytes_written() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_oublock * 512


def peak_memory() -> int:
    """Read the kernel's high-water mark. That of `getrusage` would start at the parent's."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def main() -> None:
    """Read the settings, and then answer each list of windows with what `close` gives for each."""
    questions, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing that a library prints can get among the answers
    runner, windows = _Runner(*pickle.load(questions)), list[Any]()
    while True:
        # Protocol 5 writes arrays without copying them, so the lists add nothing to the peak.
        pickle.dump([runner.close(*each) for each in windows], answers, protocol=5)
        answers.flush()
        windows = pickle.load(questions)


if __name__ == "__main__":
    main()
