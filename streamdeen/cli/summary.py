"""A replay in a screenful: how its forecasts scored, and the last of them."""

from collections import defaultdict

import numpy as np

from streamdeen.cli.terminal import console, ratio, table
from streamdeen.forecast import accuracy
from streamdeen.forecast.accuracy import Score
from streamdeen.pipeline.messages import window_message
from streamdeen.pipeline.updater import EventStatus, Update
from streamdeen.settings import Settings
from streamdeen.text import moment, printable

_NETWORKS = 5
_PAIRS = 5


class Summary:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._scores: dict[str, list[Score]] = defaultdict(list)
        self._last: dict[str, Update] = {}

    def add(self, update: Update) -> None:
        self._last[update.name] = update
        if update.stats.score:
            self._scores[update.name].append(update.stats.score)

    def show(self, statuses: np.ndarray, *, stderr: bool) -> None:
        out = console(stderr=stderr)
        taken = statuses[EventStatus.TAKEN] + statuses[EventStatus.FOLDED]
        out.print(
            f"Took {taken:,} events and left out {statuses[EventStatus.SELF_LOOP]:,} self-loops."
        )
        if stderr:
            return
        largest = sorted(self._last.values(), key=lambda update: -len(update.publication.ids))
        for update in largest[:_NETWORKS]:
            out.print(
                f"\nNetwork {printable(update.name)}: {len(update.publication.ids):,} vertices"
            )
            if scores := self._scores[update.name]:
                out.print(self._scored(scores))
            out.print(self._forecast(update))
        if len(largest) > _NETWORKS:
            out.print(f"{len(largest) - _NETWORKS:,} smaller networks are not shown.")

    def _scored(self, scores: list[Score]) -> object:
        k, rows = self._settings.top_k, []
        for label, part in (("all", scores), ("later half", scores[len(scores) // 2 :])):
            total = accuracy.total_score(part)
            figures = map(ratio, (total.recall, total.new_recall, total.ece))
            rows.append([f"{label} ({len(part):,})", *figures])
        heads = ["windows", f"recall at {k}", f"new-link recall at {k}", "calibration error"]
        return table("Each forecast, scored on the window that followed", heads, rows)

    def _forecast(self, update: Update) -> object:
        message = window_message(update, self._settings)
        new = message["top_new_links"][:_PAIRS]
        rows = [
            [link["src"], link["dst"], f"{link['p']:.3f}", "never met" if link in new else ""]
            for link in message["top_links"][:_PAIRS] + new
        ]
        title = (
            f"Forecast from {moment(message['window_start'])}: "
            f"{message['expected_new_vertices']:.1f} new vertices, and these pairs"
        )
        return table(title, ["src", "dst", "p", ""], list(dict.fromkeys(map(tuple, rows))))
