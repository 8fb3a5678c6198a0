"""Decide whether enough has been forecast to be worth a checkpoint.

Even a checkpoint that holds only a log visits every network, and any may have to be a whole one. If
one were written every few seconds while many networks close their windows, the cost of a window
would grow with the square of their number. So the next waits until the networks that have been
forecast since the last are together as large as the whole state.
"""

from streamdeen.pipeline.updater import Update, Updater

_EMPTY_NETWORK = 50
"""A network without vertices costs about as much to save as this many vertices do."""


class UnsavedWork:
    """Weighs the forecasts that an updater has made since its last checkpoint against its state."""

    def __init__(self, updater: Updater) -> None:
        self._updater = updater
        self.clear()

    def add(self, update: Update) -> None:
        self._forecast += _EMPTY_NETWORK + len(update.publication.ids)

    def clear(self) -> None:
        """Note that a checkpoint has been written."""
        self._forecast = self._whole = 0

    def is_worth_saving(self) -> bool:
        """Tell whether the forecasts outweigh the state. With one network, any forecast does."""
        if self._forecast >= self._whole:  # or else there is no need to visit every network
            networks = self._updater.networks.values()
            self._whole = sum(_EMPTY_NETWORK + len(each.ids) for each in networks)
        return self._forecast >= self._whole
