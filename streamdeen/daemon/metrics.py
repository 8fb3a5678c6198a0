"""The daemon's Prometheus metrics, whose names are a public interface.

A test holds docs/reference/metrics.md to this list.
"""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import product

import numpy as np
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.metrics import MetricWrapperBase

from streamdeen.clock import SYSTEM_CLOCK, Clock
from streamdeen.daemon.intake import REASONS, Forgotten, IntakeResult
from streamdeen.forecast.accuracy import Score
from streamdeen.forecast.live.learning import METHODS, NextScore
from streamdeen.forecast.network import Network
from streamdeen.forecast.surprises.tally import KINDS
from streamdeen.ingest.records.envelopes import Skip
from streamdeen.model.backend import compilations
from streamdeen.pipeline.alarms.account import Surprises
from streamdeen.pipeline.alarms.wording import FEATURES
from streamdeen.pipeline.state import Publication
from streamdeen.pipeline.updater import EventStatus, Update
from streamdeen.pipeline.watchdog import TROUBLES

_SECONDS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300)


class Metrics:
    """Holds every metric, and has a method for each thing that the daemon reports."""

    def __init__(
        self,
        window_seconds: int,
        clock: Clock = SYSTEM_CLOCK,
        *,
        surprises: bool = False,
        live: bool = False,
    ) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry, self._clock = CollectorRegistry(), clock
        ProcessCollector(registry=self.registry)
        self._by_label: dict[str, list[MetricWrapperBase]] = {"shard": [], "network": []}
        self._furthest: dict[str, float] = {}
        self._kinds, self._methods = KINDS if surprises else (), METHODS if live else ()
        counter, gauge = self._counter, self._gauge

        self.events = counter("events", "Events taken in")
        self.folded = counter("folded_events", "Events that were added after their window closed")
        self.late = counter("late_events", "Events that came too late to be folded in")
        self.self_loops = counter("self_loops", "Self-loops, which are left out")
        self.tombstones = counter("tombstones", "Records without a value, which are skipped")
        self.skipped_changes = counter("skipped_changes", "Database changes that make no event")
        self.filtered = counter("filtered_rows", "Rows that --where or --start-from left out")
        self.rejects = counter("rejects", "Dead letters", "reason")
        self.forgets = counter("forget_requests", "Requests to forget that were carried out")
        self.broker_errors = counter("broker_errors", "Failed requests and transactions")
        self.registry_errors = counter("registry_errors", "Times that the schema registry failed")
        self.ready = gauge("ready", "One while /readyz answers 200, and otherwise zero")
        self.partitions = gauge("partitions", "Partitions being read; zero on a standby")
        self.lag = gauge("lag_records", "Records not yet read", "partition")
        gauge("window_seconds", "The mean width of a window").set(window_seconds)
        gauge("compiled_programs", "Programs that XLA has compiled").set_function(compilations)
        self.fit_seconds = self._histogram("fit_seconds", "Time to fit and forecast a window")
        self.commit_seconds = self._histogram("commit_seconds", "Time to checkpoint and publish")

        self.watermark = gauge("watermark_timestamp_seconds", "How far event time has got", "shard")
        self.advanced_at = gauge("advance_timestamp_seconds", "When event time last rose", "shard")
        self.polled_at = gauge("poll_timestamp_seconds", "When the loop last came by", "shard")
        self.held = gauge("held_events", "Events in windows that are still open", "shard")
        self.saved_at = gauge("checkpoint_timestamp_seconds", "When the last commit was", "shard")
        self.saved_bytes = gauge("checkpoint_bytes", "The size of the last checkpoint", "shard")

        self.forecasts = counter("forecasts", "Forecasts published", "network")
        self.rollbacks = counter("rollbacks", "Fits that were not finite", "network")
        self.births = counter("births", "Vertices seen for the first time", "network")
        self.evictions = counter("evicted_vertices", "Vertices forgotten at the cap", "network")
        self.surges = counter("surges", "Windows with a surge of new vertices", "network")
        self.floods = counter("floods", "Windows with a recurring flood", "network")
        self.pairs = counter("scored_pairs", "Pairs that a forecast could have listed", "network")
        self.hits = counter("recalled_pairs", "Scored pairs that were listed", "network")
        self.new_pairs = counter("scored_new_pairs", "Scored pairs that had never met", "network")
        self.new_hits = counter("recalled_new_pairs", "Scored new pairs listed as new", "network")
        self.unseen = counter("unseen_pairs", "Pairs not scored, for an unseen end", "network")
        self.next_events = counter("next_events", "Events scored for their next partner", "network")
        self.vertices = gauge("vertices", "Vertices known", "network")
        self.last_births = gauge("last_births", "Births in the last closed window", "network")
        self.expected_births = gauge("expected_births", "Births in the forecast window", "network")
        self.elbo = gauge("elbo_per_edge", "The ELBO of the open slots, for each edge", "network")
        self.recall = gauge("recall_ratio", "Recall of the last scored forecast", "network")
        self.new_recall = gauge("new_recall_ratio", "The last recall of new links", "network")
        self.ece = gauge("calibration_error_ratio", "The last calibration error", "network")

        labels = ("network", "method")
        self.next_ranks = counter("next_reciprocal_ranks", "Summed over next_events", *labels)
        self.next_hits = counter("next_hits", "Next partners among the first ten", *labels)
        labels = ("network", "kind")
        self.trouble = gauge("forecast_trouble", "One while forecasts keep going wrong", *labels)
        self.surprises = counter("surprises", "Surprises published", *labels)
        self.held_back = counter(
            "surprises_held_back", "Incidents beyond the rate or the cap", *labels
        )
        self.judged = counter("judged", "Pairs and active vertices judged for surprise", *labels)
        self.alarms = counter(
            "surprises_by_reason", "Surprises published, by their first reason", "network", "reason"
        )
        self._by_kind = [self.surprises, self.held_back, self.judged]
        for reason in REASONS:
            self.rejects.labels(reason)

    def took(self, taken: IntakeResult) -> None:
        """Count what became of the events of one poll."""
        counts = np.bincount(taken.statuses, minlength=len(EventStatus)).tolist()
        self.events.inc(counts[EventStatus.TAKEN] + counts[EventStatus.FOLDED])
        self.folded.inc(counts[EventStatus.FOLDED])
        self.late.inc(counts[EventStatus.LATE])
        self.self_loops.inc(counts[EventStatus.SELF_LOOP])
        self.tombstones.inc(taken.skipped.count(Skip.TOMBSTONE))
        self.skipped_changes.inc(taken.skipped.count(Skip.CHANGE))
        self.filtered.inc(taken.filtered)
        for refusal in taken.refusals:
            self.rejects.labels(refusal.reason).inc()
        if taken.forgotten:
            self._forgot(taken.forgotten)

    def assigned(self, partitions: int) -> None:
        """Report how many partitions this instance now reads."""
        self.partitions.set(partitions)
        self.lag.clear()

    def restored(self, shard: str, networks: Mapping[str, Network]) -> None:
        """Start the series of a shard that has just been opened, and those of its networks."""
        self._furthest[shard] = -math.inf
        self.advanced_at.labels(shard).set(self._clock.time())
        self.polled_at.labels(shard).set(self._clock.time())
        for name, network in networks.items():
            self._count_from_zero(name)
            if network.start is not None:
                self._sized(name, network)

    def reached(self, shard: str, watermark: float, held_events: int) -> None:
        """Report how far a shard's event time has got, and how many events it holds."""
        self.held.labels(shard).set(held_events)
        self.polled_at.labels(shard).set(self._clock.time())
        if watermark > self._furthest[shard]:
            self._furthest[shard] = watermark
            self.watermark.labels(shard).set(watermark)
            self.advanced_at.labels(shard).set(self._clock.time())

    def fitted(self, shard: str, seconds: float) -> None:
        """Report a window that took `seconds` to fit and forecast."""
        self.fit_seconds.observe(seconds)
        self.polled_at.labels(shard).set(self._clock.time())

    def committed(self, shard: str, size: int, seconds: float) -> None:
        """Report a commit that wrote `size` bytes of checkpoint and took `seconds`."""
        self.saved_at.labels(shard).set(self._clock.time())
        self.polled_at.labels(shard).set(self._clock.time())  # a backlog is closed in one round
        self.saved_bytes.labels(shard).set(size)
        self.commit_seconds.observe(seconds)

    def published(self, update: Update, troubles: Mapping[str, bool]) -> None:
        """Report a forecast that has been committed, and the window that led to it.

        `troubles` is what the watchdog has made of it.
        """
        name, publication, stats = update
        self._count_from_zero(name)
        self._sized(name, publication)
        self.forecasts.labels(name).inc()
        self.rollbacks.labels(name).inc(int(stats.rolled_back))
        self.births.labels(name).inc(stats.new_vertices)
        self.last_births.labels(name).set(stats.new_vertices)
        self.evictions.labels(name).inc(stats.evicted_vertices)
        self.surges.labels(name).inc(int(stats.surge_vertices > 0))
        self.floods.labels(name).inc(int(stats.flooded_targets > 0))
        for kind, holds in troubles.items():
            self.trouble.labels(name, kind).set(holds)
        if stats.elbo is not None:
            self.elbo.labels(name).set(stats.elbo)
        if stats.score:
            self._scored(name, stats.score)
        if stats.next_score:
            self._scored_next(name, stats.next_score)

    def raised(self, name: str, surprises: Surprises) -> None:
        """Report a network's alarms that have been committed."""
        self._count_from_zero(name)
        for alarm in surprises.published:
            self.alarms.labels(name, alarm["reasons"][0]["feature"]).inc()
        for kind, found in surprises.by_kind.items():
            self.surprises.labels(name, kind).inc(len(found.published))
            self.held_back.labels(name, kind).inc(found.held_back)
            self.judged.labels(name, kind).inc(found.judged)

    def forget(self, shard: str, networks: Iterable[str]) -> None:
        """Remove the series of a shard that this instance no longer works on."""
        _remove(self._by_label["shard"], shard)
        for name in networks:
            self._remove_network(name)

    def _forgot(self, forgotten: Forgotten) -> None:
        """Report a request to forget that has been carried out."""
        self.forgets.inc()
        if forgotten.vertices is None:
            self._remove_network(forgotten.network)
        else:
            self.vertices.labels(forgotten.network).set(forgotten.vertices)

    def _remove_network(self, name: str) -> None:
        _remove(self._by_label["network"], name)
        for kind in KINDS:
            _remove(self._by_kind, name, kind)
        for feature in FEATURES:
            _remove([self.alarms], name, feature)
        for method in METHODS:
            _remove([self.next_ranks, self.next_hits], name, method)
        for kind in TROUBLES:
            _remove([self.trouble], name, kind)

    def _count_from_zero(self, name: str) -> None:
        """Create a network's counters at zero. Prometheus sees no increase in a first sample."""
        for metric in self._by_label["network"]:
            if isinstance(metric, Counter):
                metric.labels(name)
        for metric in self._by_kind:
            for kind in self._kinds:
                metric.labels(name, kind)
        for feature in FEATURES if self._kinds else ():
            self.alarms.labels(name, feature)
        for metric, method in product((self.next_ranks, self.next_hits), self._methods):
            metric.labels(name, method)

    def _sized(self, name: str, network: Network | Publication) -> None:
        """Report a network's vertices and expected births."""
        self.vertices.labels(name).set(len(network.ids))
        self.expected_births.labels(name).set(network.newcomers.expected)

    def _scored(self, name: str, score: Score) -> None:
        """Report how the last forecast did."""
        self.pairs.labels(name).inc(score.pairs)
        self.hits.labels(name).inc(score.hits)
        self.new_pairs.labels(name).inc(score.new_pairs)
        self.new_hits.labels(name).inc(score.new_hits)
        self.unseen.labels(name).inc(score.unseen_pairs)
        ratios = {self.recall: score.recall, self.new_recall: score.new_recall, self.ece: score.ece}
        for gauge, ratio in ratios.items():
            if ratio is not None:
                gauge.labels(name).set(ratio)

    def _scored_next(self, name: str, score: NextScore) -> None:
        """Report how the live layer and its baselines ranked a window's next partners."""
        self.next_events.labels(name).inc(score.events)
        for method, ranks, hits in zip(METHODS, score.reciprocal_ranks, score.hits, strict=True):
            self.next_ranks.labels(name, method).inc(ranks)
            self.next_hits.labels(name, method).inc(hits)

    def _counter(self, name: str, text: str, *labels: str) -> Counter:
        counter = Counter(f"streamdeen_{name}", text, labels, registry=self.registry)
        self._by_label.get("".join(labels), []).append(counter)
        return counter

    def _gauge(self, name: str, text: str, *labels: str) -> Gauge:
        gauge = Gauge(f"streamdeen_{name}", text, labels, registry=self.registry)
        self._by_label.get("".join(labels), []).append(gauge)
        return gauge

    def _histogram(self, name: str, text: str) -> Histogram:
        return Histogram(f"streamdeen_{name}", text, buckets=_SECONDS, registry=self.registry)


def _remove(metrics: Iterable[MetricWrapperBase], *labels: str) -> None:
    """Remove the series with these values of their labels."""
    for metric in metrics:
        with suppress(KeyError):  # older clients raise it for a series that was never set
            metric.remove(*labels)
