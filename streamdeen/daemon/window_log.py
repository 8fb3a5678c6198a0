"""One log line for each window that was published."""

import logging

from streamdeen.text import moment
from streamdeen.updater import Update

_log = logging.getLogger(__name__)


def log_window(update: Update) -> None:
    closing, score = update.closing, update.closing.score
    ratios = {name: getattr(score, name, None) for name in ("recall", "new_recall", "ece")}
    fields = {
        "network": update.name,
        "window_start": moment(update.start),
        "events": closing.events,
        "vertices": len(update.bulletin.ids),
        **{name: round(ratio, 3) for name, ratio in ratios.items() if ratio is not None},
    }
    if closing.rolled_back:
        _log.error(
            "forecast, from the fit before: this one was not finite", extra={"fields": fields}
        )
    else:
        _log.info("forecast", extra={"fields": fields})
