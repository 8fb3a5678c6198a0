"""Judge a closed window by the forecast that was made before it, and name its surprises."""

from typing import Any, NamedTuple


class Findings(NamedTuple):
    """What was found among a window's pairs, or among its active vertices."""

    judged: int
    held_back: int  # how many were surprising, but beyond what one window may publish
    published: list[dict[str, Any]]  # the fields of each one's message, most surprising first


class Surprises(NamedTuple):
    """The surprises of the window at `start`. They hold ids, and so outlast any eviction."""

    start: int
    by_kind: dict[str, Findings]  # under each of `KINDS`


KINDS = ("vertex", "pair")
