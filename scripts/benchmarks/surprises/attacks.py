"""Score the alarms on darpa1998 against its labelled attacks, beside plain counts.

An episode is one attack's name on one day. An alarm is true if its pair or its vertex has had a
labelled event in its window by the time that it is raised, and it then catches those episodes.
"""

import csv
import gzip
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.streams import DAY, HOUR, load, updates
from benchmarks.tables import show
from streamdeen.settings import Settings
from streamdeen.stream.events import Events

_SETTINGS = Settings(window=HOUR, directed=True, live=True, surprise_rate=0.01, publish="none")
_SECOND_WEEK = 897_264_000
_FIFTH_WEEK = _SECOND_WEEK + 21 * DAY
_PERIODS = {
    "weeks 2 to 9": (_SECOND_WEEK, math.inf),
    "weeks 2 to 4": (_SECOND_WEEK, _FIFTH_WEEK),
    "weeks 5 to 9": (_FIFTH_WEEK, math.inf),
}
_BUDGETS = (200, 500)

Ends = tuple[str, ...]
"""The id of a vertex, or those of a pair."""


class Alarm(NamedTuple):
    rank: float  # the lowest are taken first
    time: float
    ends: Ends


class Labels:
    """The labelled events, by their pair and by each of their ends."""

    def __init__(self, path: Path) -> None:
        self._by_case: dict[tuple[Ends, int], list[tuple[int, tuple[str, int]]]] = defaultdict(list)
        self.sizes: Counter[tuple[str, int]] = Counter()
        """The events of each episode, which is given by its name and the start of its day."""
        with gzip.open(path, "rt") as file:
            for row in csv.DictReader(file):
                time = int(row["time"])
                episode = row["attack"], time - time % DAY
                self.sizes[episode] += int(row["events"])
                for ends in ((row["src"], row["dst"]), (row["src"],), (row["dst"],)):
                    self._by_case[ends, time // HOUR].append((time, episode))

    def delays(self, alarm: Alarm) -> dict[tuple[str, int], float]:
        """Return the episodes that an alarm catches, with the seconds since each first showed."""
        labelled = sorted(self._by_case.get((alarm.ends, int(alarm.time // HOUR)), ()))
        return {
            episode: alarm.time - time for time, episode in labelled[::-1] if time <= alarm.time
        }

    def cells(self, alarms: list[Alarm], first: float, end: float) -> list[str]:
        """Return the figures of those alarms and episodes that lie in a period."""
        caught = [
            self.delays(each)
            for each in sorted(alarms, key=lambda x: -x.time)
            if first <= each.time < end
        ]
        delays = {episode: delay for each in caught for episode, delay in each.items()}
        episodes = [each for each, _ in self.sizes.most_common() if first <= each[1] < end]
        return [
            f"{len(caught):,}",
            f"{sum(map(bool, caught)) / max(len(caught), 1):.0%}",
            f"{len(delays)} of {len(episodes)}",
            str(sum(each in delays for each in episodes[:10])),
            f"{np.median(list(delays.values())) / 60:.0f}" if delays else "",
        ]


def run(data: Path) -> None:
    events, labels = load(data, "darpa1998"), Labels(data / "darpa1998.attacks.csv.gz")
    methods = {"streamdeen": list(_of_streamdeen(events)), **_of_baselines(events)}
    rows = []
    for method, alarms in methods.items():
        ranked = sorted(each for each in alarms if each.time >= _SECOND_WEEK)
        for budget in _BUDGETS:
            for period, bounds in list(_PERIODS.items())[: 3 if method == "streamdeen" else 1]:
                rows.append([method, str(budget), period, *labels.cells(ranked[:budget], *bounds)])
    heads = [
        "method",
        "best",
        "period",
        "alarms",
        "true",
        "episodes",
        "of ten largest",
        "delay, min",
    ]
    show("Each method's best alarms after the first week of darpa1998.", heads, rows)
    caught = {x for each in methods["streamdeen"] for x in labels.delays(each)}
    missed = Counter(
        name for name, day in labels.sizes if day >= _SECOND_WEEK and (name, day) not in caught
    )
    show(
        "The episodes that no alarm catches.",
        ["attack", "days"],
        [[x, str(y)] for x, y in missed.most_common(12)],
    )


def _of_streamdeen(events: Events) -> Iterator[Alarm]:
    for update in updates(events, _SETTINGS):
        for each in update.stats.surprises.published if update.stats.surprises else ():
            ends = tuple(each[end] for end in ("src", "dst") if end in each)
            yield Alarm(each["p_value"], each["time"], ends)


def _of_baselines(events: Events) -> dict[str, list[Alarm]]:
    """Score each pair and each source once an hour, at the minute in which its score is highest."""
    minutes = events.group_by(["time", "src", "dst"]).aggregate([([], "count_all")]).sort_by("time")
    rows: Iterable[tuple[float, str, str, int]] = zip(*minutes.to_pydict().values(), strict=True)
    records: dict[Ends, int] = {}
    new_partners: Counter[tuple[str, float]] = Counter()
    best: dict[str, dict[tuple[Ends, float], Alarm]] = defaultdict(dict)

    def note(method: str, score: float, time: float, ends: Ends) -> None:
        alarm, case = Alarm(-score, time, ends), (ends, time // HOUR)
        best[method][case] = min(best[method].get(case, alarm), alarm)

    for time, src, dst, count in rows:
        note("events in a minute", count, time, (src, dst))
        note(
            "the same, over the pair's record",
            count / (records.get((src, dst), 0) + 10),
            time,
            (src, dst),
        )
        if (src, dst) not in records:
            new_partners[src, time // HOUR] += 1
            note("new partners in the hour", new_partners[src, time // HOUR], time, (src,))
        records[src, dst] = max(records.get((src, dst), 0), count)
    return {method: list(by_case.values()) for method, by_case in best.items()}
