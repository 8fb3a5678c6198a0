"""Small streams and settings that the tests share, so that few shapes are compiled."""

import json
import math

import numpy as np

from streamdeen.evaluation.backtest import Backtest, scored_windows
from streamdeen.pipeline.messages import json_lines
from streamdeen.pipeline.surprise_messages import surprise_lines
from streamdeen.pipeline.updater import Updater
from streamdeen.settings import Settings
from streamdeen.stream.events import concatenate, make_events

WIDTH = 100
START = 1_700_000_000
SMALL = {"window": WIDTH, "communities": 4, "lag": 3}

_forecasts = {}


def small(**changes):
    return Settings(**SMALL | changes)


def teams(windows=8, per_window=60, seed=0, network=None, size=8):
    """Three teams that talk among themselves. Each gains a member in every other window."""
    random = np.random.default_rng(seed)
    window = np.repeat(np.arange(windows), per_window)
    team = random.integers(3, size=len(window))
    first = random.integers(size + window // 2)
    second = (first + random.integers(1, 4, len(window))) % (size + window // 2)
    src, dst = (
        [f"{'abc'[t]}{m}" for t, m in zip(team, each, strict=True)] for each in (first, second)
    )
    time = np.sort(START + WIDTH * (window + random.random(len(window))))
    return make_events(src, dst, time, network=network and [network] * len(time))


def events_of(*rows):
    """From rows of (src, dst, seconds after START), with a weight and a network if wanted."""
    src, dst, time, *rest = map(list, zip(*rows, strict=True))
    return make_events(src, dst, [START + each for each in time], *rest)


def in_windows(events, first, end):
    window = (events["time"].to_numpy() - START) // WIDTH
    return events.filter((window >= first) & (window < end))


def messages_of(updates, settings):
    return [
        json.loads(line) for each in updates for line in json_lines(each, settings).splitlines()
    ]


def steps(events, settings):
    """Every update of a fresh updater, each with its network's state."""
    updater = Updater(settings)
    updater.add(events)
    return [(update, updater.network(update.name)) for update in updater.advance(math.inf)]


def run(events, settings):
    return [update for update, _ in steps(events, settings)]


def last_network(events, settings):
    return steps(events, settings)[-1][1]


def forecast(events, settings=None):
    settings = settings or small()
    return messages_of(run(events, settings), settings)


def reference(events):
    """The `forecast` that a daemon must match, computed once in a process for the same events."""
    key = repr(events.to_pydict())
    if key not in _forecasts:
        _forecasts[key] = json.dumps(forecast(events))
    return json.loads(_forecasts[key])


def backtest(events, settings):
    results = Backtest(settings)
    for before, update in scored_windows(events, settings):
        results.add(before, update)
    return results.figures()


def write_csv(path, events):
    rows = (",".join(map(str, row.values())) for row in events.to_pylist())
    path.write_text("\n".join([",".join(events.column_names), *rows, ""]))
    return str(path)


def flood(src, dst, window, count=300, at=50, seconds=1):
    """So many events of one pair, from the second `at` of a window on."""
    return events_of(*((src, dst, window * WIDTH + at + seconds * n / count) for n in range(count)))


def with_floods(events, windows=range(3, 8)):
    """The events, with a flood of another pair in each of these windows."""
    pairs = [(f"{team}{member}", f"{team}{member + 1}") for member in (0, 4) for team in "abc"]
    floods = (flood(*pairs[window % len(pairs)], window) for window in windows)
    return concatenate([events, *floods]).sort_by("time")


def alarms_of(updates, settings):
    return [json.loads(x) for each in updates for x in surprise_lines(each, settings).splitlines()]
