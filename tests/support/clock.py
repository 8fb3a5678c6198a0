"""Clocks that a test moves, so that it need not wait."""

from streamdeen.clock import Clock


class StoppedClock(Clock):
    """It shows whatever `now` is set to."""

    def __init__(self, now=0):
        self.now = now

    def time(self):
        return self.now

    def monotonic(self):
        return self.now


class HastyClock(Clock):
    """The clock of a daemon under test, which cuts every sleep short and can skip ahead.

    Once its wall clock is stopped, only a skip moves that, however slow the machine is.
    """

    def __init__(self):
        self._skipped, self._stopped_at = 0, None

    def time(self):
        return (self._stopped_at or super().time()) + self._skipped

    def monotonic(self):
        return super().monotonic() + self._skipped

    def sleep(self, seconds, stop):
        stop.wait(min(seconds, 0.1))

    def stop_wall_clock(self):
        self._stopped_at = super().time()

    def skip(self, seconds):
        self._skipped += seconds
