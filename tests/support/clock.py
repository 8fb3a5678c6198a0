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
