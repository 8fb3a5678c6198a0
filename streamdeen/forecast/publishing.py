"""Choose the sources that --publish changed publishes, and say when that would pay.

A list changes at once when its source has an event. Otherwise it drifts, as its targets grow more
or less popular, and that matters as far as the source is likely to come back. So every silent
source is published again at its own steady interval, which is shorter the more it has sent of late.
The intervals follow from the state, and nothing is remembered of what was published when.
"""

import logging
import math

import numpy as np

from streamdeen.forecast import silence
from streamdeen.forecast.memory import MEDIUM, SENDER, SLOW, PairMemory
from streamdeen.forecast.network import Network
from streamdeen.settings import Settings

_SHARE_OF_SILENT = 0.11
"""About this share of the silent sources is published in each window."""
_LONGEST_INTERVAL, _ROUNDS = 64, 4
_LEAST_SILENT_SHARE, _FEWEST_SILENT_SOURCES = 0.8, 2000
"""The setting is suggested if this share of the messages is for silent sources, and this many."""
_log = logging.getLogger(__name__)


def changed_sources(memory: PairMemory, sources: np.ndarray) -> np.ndarray:
    """Return those of the sorted `sources` that had an event, or whose interval has passed."""
    is_silent = silence.of(memory)[sources] > 0
    if not is_silent.any():
        return sources
    meetings = memory.map_rows(
        memory.roles[SENDER], lambda each: each.meetings[:, MEDIUM] + each.meetings[:, SLOW]
    )[sources]
    rates = meetings[is_silent] + np.float32(1e-20)
    rates *= _SHARE_OF_SILENT / rates.mean()
    for _ in range(_ROUNDS):  # what the busiest cannot use goes to the others
        rates *= _SHARE_OF_SILENT / np.clip(rates, 1 / _LONGEST_INTERVAL, 1).mean()
    # With powers of two, a source whose interval changes is still published within the longer one.
    exponents = np.rint(-np.log2(np.clip(rates, 1 / _LONGEST_INTERVAL, 1))).astype(np.int32)
    is_due = ~is_silent
    is_due[is_silent] = (memory.windows + sources[is_silent]) & ((1 << exponents) - 1) == 0
    return sources[is_due]


class PublishAdvisor:
    """Suggests --publish in the log, when a forecast is large and mostly for silent vertices.

    It then says nothing for `interval` seconds, or by default ever again.
    """

    def __init__(self, settings: Settings, interval: float = math.inf) -> None:
        self._interval = interval
        is_chosen = settings.publish != "all" or settings.quiet_after is not None
        self._next_time = math.inf if is_chosen else -math.inf

    def observe(self, name: str, network: Network, now: float = 0.0) -> None:
        """Look at the forecast that the network `name` has just made, at the time `now`."""
        sources = network.forecast.sources
        if now < self._next_time or len(sources) < _FEWEST_SILENT_SOURCES or network.panel is None:
            return
        silent = int((silence.of(network.memory)[sources] > 0).sum())
        if silent >= max(_FEWEST_SILENT_SOURCES, _LEAST_SILENT_SHARE * len(sources)):
            self._next_time = now + self._interval
            _log.warning(
                f"{silent:,} of the {len(sources):,} vertices that are ranked and published in "
                "every window had no event in the last. --publish changed would publish most of "
                "them less often, and --publish none would rank them only when a query asks; "
                "either saves most of a window's time",
                extra={"fields": {"network": name}},
            )
