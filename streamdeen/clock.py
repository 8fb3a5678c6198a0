"""The clock by which the daemon decides things. A test can give it another, and so need not wait.

It times event time, timeouts of silence, commits, retries and log lines. Deadlines for an answer
from a socket keep to the system's clock, since no test can make a real server answer sooner.
"""

import threading
import time


class Clock:
    """The system's clock."""

    def time(self) -> float:
        """Return the wall clock's time in Unix seconds. It may be set back or forward."""
        return time.time()

    def monotonic(self) -> float:
        """Return seconds that never go back, and whose differences alone have a meaning."""
        return time.monotonic()

    def sleep(self, seconds: float, stop: threading.Event) -> None:
        """Return when the seconds have passed, or as soon as `stop` is set."""
        stop.wait(seconds)


SYSTEM_CLOCK = Clock()
