"""A process that closes the windows that it is sent, and answers with their costs and lists.

It runs on this checkout or on the baseline, whichever `turns.Side` has put on its path. So it
imports streamdeen only once it knows which, and exchanges only pickles of plain values.
"""

import hashlib
import os
import pickle
import resource
import sys
import threading
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple


class Cost(NamedTuple):
    """What one window cost, for all the networks together. No time includes compiling."""

    forecasting: float  # seconds to take the events in, fit and rank
    sweeps: float  # the part of that in both models' sweeps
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
    own_score: Any  # of the window before, as the fields of a `Quality`, or None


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
        startup.for_forecasting()
        self._compiling, self._sweeps = watch_compiling(), Stopwatch(self._now)
        self._sweeps.watch(import_module("streamdeen.model.online.inference"), "fit_open_slots")
        self._updater = _find("pipeline.updater:Updater")(self._settings)
        self._store, self._saved = state and _find("checkpoint.store:CheckpointStore")(state), None
        self._chains = None
        if self._store and not is_baseline:
            self._chains = _find("checkpoint.chains:Chains")(self._store, self._updater, None)

    def answers(self) -> str:
        """Return a digest of what a query gives for every vertex of every network."""
        view = _find("pipeline.queries:ForecastView")
        views = (view(*each, self._settings) for each in sorted(self._updater.networks.items()))
        return hashlib.sha256(repr([each.links_messages() for each in views]).encode()).hexdigest()

    def close(self, events: Any, watermark: float) -> tuple[tuple[float, ...], list[Any]]:
        """Return the window's `Cost` and each `Listed`, as plain tuples. No list is copied."""
        began, swept, written = self._now(), self._sweeps.seconds, _bytes_written()
        self._updater.add(events)
        updates = list(self._updater.advance(watermark))
        forecast_at = self._now()
        size = self._commit(updates) if self._store else 0
        committed_at = self._now()
        messages = sum(
            _find("pipeline.messages:json_lines")(update, self._settings).count(b"\n")
            for update in updates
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
        publication = update.publication
        src, dst, p = publication.forecast.links
        score = update.stats.score and (*update.stats.score[:2], 0, *update.stats.score[5:7])
        return Listed(update.name, update.start, publication.ids, src, dst, p, score)

    def _commit(self, updates: list[Any]) -> int:
        assert self._store
        records, form = _find("pipeline.messages:records"), _find("stream.serialization:MSGPACK")
        for update in updates:
            records(update, self._settings, form, per_record=1)
        if self._chains:
            name, fallback = self._chains.save({})
        else:
            checkpoint = _find("checkpoint.codec:Checkpoint")(self._updater.snapshot(), {})
            name, fallback = self._store.save(checkpoint), self._saved
        self._store.prune(name, fallback)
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
    """Read the settings, and then answer each list of windows by `close`, and None by `answers`."""
    questions, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing that a library prints can get among the answers
    runner = _Runner(*pickle.load(questions))
    windows: list[Any] | None = []
    while True:
        # Protocol 5 writes arrays without copying them, so the lists add nothing to the peak.
        found = runner.answers() if windows is None else [runner.close(*x) for x in windows]
        pickle.dump(found, answers, protocol=5)
        answers.flush()
        windows = pickle.load(questions)


if __name__ == "__main__":
    main()
