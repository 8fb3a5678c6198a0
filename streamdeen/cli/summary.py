"""The summary that `replay` prints at its end: the surprises, the accuracy, the last forecast."""

from collections import defaultdict
from typing import Any

import numpy as np
from rich.table import Table

from streamdeen.cli.terminal import console, format_metric, table
from streamdeen.forecast import accuracy
from streamdeen.forecast.accuracy import Score
from streamdeen.forecast.live import learning
from streamdeen.forecast.live.learning import NextScore
from streamdeen.forecast.surprises.tally import KINDS
from streamdeen.pipeline.alarms.wording import PLURALS
from streamdeen.pipeline.messages import window_message
from streamdeen.pipeline.updater import EventStatus, Update
from streamdeen.settings import Settings
from streamdeen.text import format_time, printable

_NETWORKS_SHOWN = 5
_PAIRS_SHOWN = 5


class Summary:
    """Collects each network's scores and latest forecast during a replay, and prints them."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._scores: dict[str, list[Score]] = defaultdict(list)
        self._next_scores: dict[str, list[NextScore]] = defaultdict(list)
        self._latest: dict[str, Update] = {}
        self._surprises = {kind: np.zeros(3, int) for kind in KINDS}  # see `Findings.counts`

    def add(self, update: Update) -> None:
        """Keep a network's new forecast, and the score of its previous one if there is a score."""
        self._latest[update.name] = update
        if update.stats.score:
            self._scores[update.name].append(update.stats.score)
        if update.stats.next_score:
            self._next_scores[update.name].append(update.stats.next_score)
        if update.stats.surprises:
            for kind, findings in update.stats.surprises.by_kind.items():
                self._surprises[kind] += findings.counts

    def show(self, statuses: np.ndarray, *, stderr: bool) -> None:
        """Count the events and surprises, and show the largest networks' accuracy and forecast.

        `statuses` counts the events by `EventStatus`. Set `stderr` when standard output carries the
        messages: only the counts are then printed, on standard error.
        """
        out = console(stderr=stderr)
        taken = statuses[EventStatus.TAKEN] + statuses[EventStatus.FOLDED]
        out.print(
            f"Took {taken:,} events and left out {statuses[EventStatus.SELF_LOOP]:,} self-loops."
        )
        if self._settings.surprise_rate is not None:
            for kind, (judged, published, held_back) in self._surprises.items():
                share = f" ({published / judged:.2%})" if judged else ""
                rest = f", and held back {held_back:,} more" if held_back else ""
                out.print(f"Flagged {published:,} of {judged:,} {PLURALS[kind]}{share}{rest}.")
        if stderr:
            return
        largest = sorted(self._latest.values(), key=lambda update: -len(update.publication.ids))
        for update in largest[:_NETWORKS_SHOWN]:
            out.print(
                f"\nNetwork {printable(update.name)}: {len(update.publication.ids):,} vertices"
            )
            if scores := self._scores[update.name]:
                total = accuracy.total_score(scores)
                out.print(
                    self._accuracy_table(scores), unseen_note(total.unseen_pairs, total.pairs)
                )
            if next_scores := self._next_scores[update.name]:
                out.print(next_table(learning.total_score(next_scores).figures()))
            out.print(self._forecast_table(update))
        if len(largest) > _NETWORKS_SHOWN:
            out.print(f"{len(largest) - _NETWORKS_SHOWN:,} smaller networks are not shown.")

    def _accuracy_table(self, scores: list[Score]) -> Table:
        """Tabulate accuracy over all windows, and over the later half alone."""
        k, rows = self._settings.top_k, []
        for label, part in (("all", scores), ("later half", scores[len(scores) // 2 :])):
            total = accuracy.total_score(part)
            figures = map(format_metric, (total.recall, total.new_recall, total.ece))
            rows.append([f"{label} ({len(part):,})", *figures])
        headers = ["windows", f"recall at {k}", f"new-link recall at {k}", "calibration error"]
        return table("Each forecast, scored on the window that followed", headers, rows)

    def _forecast_table(self, update: Update) -> Table:
        """Tabulate the likeliest pairs and the likeliest new pairs, listing no pair twice."""
        message = window_message(update, self._settings)
        new = message["top_new_links"][:_PAIRS_SHOWN]
        rows = [
            [link["src"], link["dst"], f"{link['p']:.3f}", "never met" if link in new else ""]
            for link in message["top_links"][:_PAIRS_SHOWN] + new
        ]
        title = (
            f"Forecast from {format_time(update.start, self._settings.timezone)}: "
            f"{message['expected_new_vertices']:.1f} new vertices, and these pairs"
        )
        return table(title, ["src", "dst", "p", ""], list(dict.fromkeys(map(tuple, rows))))


def unseen_note(unseen: int, scored: int) -> str:
    """Say how many of the pairs that met are left out of recall."""
    share = unseen / max(unseen + scored, 1)
    return f"Recall leaves out the {share:.1%} of pairs that had a vertex not seen before."


def next_table(figures: dict[str, Any]) -> Table:
    """Tabulate the `figures` of a `NextScore`."""
    rows = [[name, *map(format_metric, x.values())] for name, x in figures["methods"].items()]
    title = (
        f"The next partner in {figures['events']:,} events, {figures['unseen']:,} of them unseen"
    )
    return table(title, ["method", "MRR", f"hits at {learning.HITS_AT}"], rows)
