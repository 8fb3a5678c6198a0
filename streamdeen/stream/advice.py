"""Notice a window that is plainly wrong for the events."""

import numpy as np

from streamdeen.stream.events import Events, batches
from streamdeen.stream.windows import Grid

_WIDTHS = {"1s": 1, "10s": 10, "1m": 60, "15m": 900, "1h": 3600, "6h": 21600, "1d": 86400}
_WIDTHS |= {"7d": 7 * 86400, "30d": 30 * 86400, "365d": 365 * 86400}
_FEW_EVENTS = 3
_GOOD_COUNT = 50
_GOOD_EVENTS = 20


def window_warning(events: Events, width: int, origin: int) -> str | None:
    seconds = (np.unique(np.floor(each["time"].to_numpy())) for each in batches(events, 2**20))
    times = np.unique(np.concatenate(list(seconds)))

    def filled(width: int) -> int:
        return len(np.unique(Grid(width, origin).starts(times)))

    count = filled(width)
    if count == 1:
        problem = "all the events fall in one window, so no forecast can be scored"
    elif len(events) < _FEW_EVENTS * count and times[-1] - times[0] > 2 * count * width:
        problem = (
            f"most windows are empty, and {count:,} hold {len(events) / count:.1f} events each"
        )
    else:
        return None
    wanted = min(_GOOD_COUNT, max(len(events) / _GOOD_EVENTS, 2))
    better = min(_WIDTHS, key=lambda name: abs(np.log(filled(_WIDTHS[name]) / wanted)))
    advice = f"; try --window {better}" if filled(_WIDTHS[better]) not in (1, count) else ""
    return f"Warning: {problem}{advice}"
