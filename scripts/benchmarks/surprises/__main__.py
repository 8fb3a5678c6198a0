"""Surprises on real streams: labelled attacks, the share that is flagged, and made-up plants."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.streams import load, run_parts
from benchmarks.surprises import attacks
from benchmarks.surprises.plants import METHODS, PLANTS, RATE, Trial
from benchmarks.tables import show
from streamdeen.forecast.network import Network
from streamdeen.forecast.surprises.detector import Detector
from streamdeen.forecast.surprises.tally import KINDS
from streamdeen.pipeline.alarms.account import close_window, new_account
from streamdeen.pipeline.alarms.watch import Watch
from streamdeen.pipeline.updater import Updater
from streamdeen.pipeline.working_set import WorkingSet
from streamdeen.settings import Settings, format_duration
from streamdeen.stream.events import DEFAULT_NETWORK, Events, split_by

RATES = (0.001, 0.01, 0.1)
DEVELOPMENT = {
    "enron": Settings(window="7d"),
    "collegemsg": Settings(window="7d"),
    "bitcoin_otc": Settings(window="30d"),
    "sp_workplace2015": Settings(window="1h"),
    "darpa1998": Settings(window="1d", directed=True),
    "digg_replies": Settings(window="1d", directed=True),
    "vgrnn_enron10": Settings(window="30d"),
    "dutch_college": Settings(window="1d"),
    "trade": Settings(window="1d"),
}
HELD_OUT = {
    "email_eu_core": Settings(window="7d"),
    "jodie_wikipedia": Settings(window="1d", bipartite=True),
    "sp_sfhh": Settings(window="30m"),
    "sp_highschool2012": Settings(window="1h"),
    "vgrnn_colab": Settings(window="30d"),
    "vgrnn_facebook": Settings(window="30d"),
    "senate109": Settings(window="1d"),
    "trade_cow": Settings(window="1d"),
    "mathoverflow": Settings(window="30d", directed=True),
    "sp_copresence_workplace2015": Settings(window="1h"),
    "enron_full": Settings(window="7d", directed=True),
}
STREAMS = DEVELOPMENT | HELD_OUT
SLOW = (
    "digg_replies",
    "email_eu_core",
    "mathoverflow",
    "sp_copresence_workplace2015",
    "enron_full",
)
_WARM_UP, _FEWEST_WINDOWS = 0.2, 15
"""Plants start after this share of the windows, and only in streams that have this many."""


class Window(NamedTuple):
    start: int
    events: Events
    before: Network
    working_set: WorkingSet
    is_planted: bool


def forecast_windows(events: Events, settings: Settings) -> Iterator[Window]:
    """Forecast a stream, and yield each window that has had a forecast."""
    updater = Updater(settings)
    updater.add(events)
    windows = list(split_by(events, settings.grid.starts(events["time"].to_numpy())))
    warm_up = _WARM_UP * len(windows) if len(windows) >= _FEWEST_WINDOWS else math.inf
    for number, (start, window) in enumerate(windows[1:], 1):
        for _ in updater.advance(start):
            pass
        before = updater.network(DEFAULT_NETWORK), updater.working_set(DEFAULT_NETWORK)
        yield Window(start, window, *before, number >= warm_up)


def run(data: Path, names: Iterable[str]) -> None:
    shares, strangers, newcomers = [], [], []
    for name in names:
        settings = STREAMS[name]
        counts, trial = measure(forecast_windows(load(data, name), settings), settings)
        kind = ", bipartite" if settings.bipartite else ", directed" * settings.directed
        label = f"`{name}`{kind}, {format_duration(settings.window)}"
        label += "" if name in DEVELOPMENT else " (held out)"
        shares.append([label, *(cell for each in KINDS for cell in share_cells(counts[each]))])
        if trial.windows:
            first, *others = PLANTS
            strangers.append([label, *(trial.caught(first, each) for each in ("live", *METHODS))])
            both = ("live", "streamdeen", "new partners")
            newcomers.append(
                [label, *(" / ".join(trial.caught(x, y) for y in both) for x in others)]
            )
    rates = " / ".join(f"{100 * rate:g}%" for rate in RATES)
    heads = [f"published, at {rates}", "held back, at 1%"]
    show(
        "The number published or held back, as a multiple of the rate times the number judged.",
        ["stream", "active vertices", *heads, "pairs", *heads],
        shares,
    )
    show(
        "Made-up plants that meet five strangers: the share caught at a true rate of 1%.",
        ["stream", "streamdeen, live", *METHODS],
        strangers,
    )
    show(
        "Plants with new vertices: as it runs, and streamdeen / new partners at a true rate of 1%.",
        ["stream", *list(PLANTS)[1:]],
        newcomers,
    )


def measure(windows: Iterable[Window], settings: Settings) -> tuple[dict[str, np.ndarray], Trial]:
    """Judge each window at every rate and with every plant.

    Return each kind's `Findings.counts` as [rate, count], and the trial of the plants.
    """
    detectors: dict[float, Detector | None] = dict.fromkeys(RATES)
    accounts, trial = {rate: new_account(rate) for rate in RATES}, Trial(settings)
    counts = {kind: np.zeros((len(RATES), 3), int) for kind in KINDS}
    for start, events, network, working_set, is_planted in windows:
        for row, rate in enumerate(RATES):
            asked = settings.model_copy(update={"surprise_rate": rate})
            watch = Watch(working_set, detectors[rate], start, asked)
            watch.add(events)
            detectors[rate] = learned = watch.learned()
            if rate == RATE:
                trial.add(network, watch, accounts[rate], is_planted=is_planted)
            accounts[rate], surprises = close_window(accounts[rate], watch, [], learned)
            for kind, findings in surprises.by_kind.items():
                counts[kind][row] += findings.counts
    return counts, trial


def share_cells(counts: np.ndarray) -> list[str]:
    """Give a dash where the rate earns too little for any count to be within half of it."""
    judged, published, held_back = counts.T
    due = judged * RATES
    ratios = (f"{x / y:.2f}" if y >= 2 / 3 else "-" for x, y in zip(published, due, strict=True))
    return [f"{judged[0]:,}", " / ".join(ratios), f"{held_back[1] / due[1]:.1f}"]


PARTS: dict[str, Callable[[Path], None]] = {
    "attacks": attacks.run,
    "streams": partial(run, names=[name for name in STREAMS if name not in SLOW]),
    "more": partial(run, names=SLOW),
}
if __name__ == "__main__":
    run_parts("surprises", __doc__, PARTS, on_request=["more"])
