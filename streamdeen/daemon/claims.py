"""With --keyed, let only one partition forecast each window of a network.

Partitions are worked on apart, perhaps by different instances, so a network that arrives on several
would get several forecasts. The first partition to bring an event for a window claims that window
and the next, in a file on the storage that the instances share. The others' events are refused.
"""

import fcntl
import hashlib
import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, TextIO

from streamdeen.errors import StateError, UnavailableError
from streamdeen.stream.windows import WindowGrid

_KEPT_SPANS = 16
_LOCK_SECONDS = 10.0
"""A lock is held only for a moment, unless the instance that holds it is frozen."""


class _Span(NamedTuple):
    """A run of windows that one partition has claimed, by the starts of its first and last."""

    first: int
    last: int
    partition: int


class Claims:
    """The claims of one partition. A network's file is read and written about once a window."""

    def __init__(self, state: Path, partition: int, partition_count: int, grid: WindowGrid) -> None:
        self._directory, self._partition, self._grid = state / "claims", partition, grid
        self._partition_count = partition_count
        """Adding partitions moves keys, so it voids the claims that were made with fewer."""
        self._granted: dict[str, range] = {}

    def claim(self, network: str, start: int) -> bool:
        """Claim the window at `start`, unless another partition has. Return whether it is ours."""
        if start in self._granted.get(network, ()):
            return True
        with self._spans_of(network) as spans:
            own = self._add(spans, start)
        if own is not None:
            self._granted[network] = range(own.first, max(own.last, start + 1))
        return own is not None

    def release(self, network: str) -> None:
        """Give up this partition's claims on a network that is retired."""
        self._granted.pop(network, None)
        with self._spans_of(network) as spans:
            spans[:] = [each for each in spans if each.partition != self._partition]

    @contextmanager
    def _spans_of(self, network: str) -> Iterator[list[_Span]]:
        """Lock a network's file, and yield its spans to be changed. With none left, delete it."""
        path = self._directory / hashlib.sha256(network.encode()).hexdigest()
        try:
            self._directory.mkdir(parents=True, exist_ok=True)
            with _locked(path) as file:
                before = self._parsed(file.read())
                spans = list(before)
                yield spans
                if not spans:
                    path.unlink()
                elif spans != before:
                    file.truncate(0)
                    json.dump([self._partition_count, spans[-_KEPT_SPANS:]], file)
        except OSError as error:
            raise StateError(f"cannot write to {self._directory}: {error.strerror}") from None

    def _parsed(self, text: str) -> list[_Span]:
        """Return the spans in a network's file that still hold."""
        try:
            partition_count, spans = json.loads(text)
            return [_Span(*each) for each in spans if partition_count >= self._partition_count]
        except (ValueError, TypeError):  # the file is new, or its writer was killed
            return []

    def _add(self, spans: list[_Span], start: int) -> _Span | None:
        """Claim `start` among the sorted spans. Return our span, or None if another has it."""
        place = sum(each.first <= start for each in spans)
        before, last = spans[place - 1] if place else None, self._grid.end_of(start)
        if place < len(spans):
            last = min(last, self._grid.start_of(spans[place].first - 1))
        if before and before.partition == self._partition:
            spans[place - 1] = before._replace(last=max(before.last, last))
            return spans[place - 1]
        if before and before.last >= start:
            return None
        spans.insert(place, _Span(start, last, self._partition))
        return spans[place]


@contextmanager
def _locked(path: Path) -> Iterator[TextIO]:
    """Open or create a file, and hold its lock. The lock's last holder may have deleted it."""
    while True:
        with path.open("a+") as file:
            _lock(file)
            is_current = False
            with suppress(FileNotFoundError):
                is_current = os.path.samestat(path.stat(), os.fstat(file.fileno()))
            if is_current:
                file.seek(0)
                yield file
                return


def _lock(file: TextIO) -> None:
    deadline = time.monotonic() + _LOCK_SECONDS
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            return fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(0.002)
    raise UnavailableError(f"another instance holds the lock on {file.name}; end it if it is stuck")
