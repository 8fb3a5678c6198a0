"""Treat a network of a few hundred vertices as one of many thousands is treated."""

from streamdeen.forecast import background, candidates, panel, publishing
from streamdeen.model.online import dormancy


def as_if_large(patch):
    """Give it a background that is renewed every third window, a panel, and deferred updates."""
    patch.setattr(background, "_FEWEST_VERTICES", 100)
    patch.setattr(background, "SETTLING_SLOTS", 2)
    patch.setattr(dormancy, "MAX_DEFERRED_SLOTS", 3)
    patch.setattr(dormancy, "_FEW_DORMANT", 0)
    patch.setattr(panel, "_ALWAYS_ALL", 100)
    patch.setattr(panel, "_FEWEST", 10)
    patch.setattr(publishing, "_FEWEST_SILENT_SOURCES", 100)
    patch.setattr(candidates, "_POPULAR_POOL", 32)
    patch.setattr(candidates, "_PROMINENT_POOL", 32)
