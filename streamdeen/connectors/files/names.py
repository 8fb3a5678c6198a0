"""What the names in a header say about their columns."""

import re
from collections.abc import Iterator

_SOURCES = {"src", "source", "from", "sender", "origin", "caller", "payer"}
_TARGETS = {"dst", "dest", "destination", "target", "tgt", "to", "receiver", "recipient"}
_TARGETS |= {"callee", "payee"}
_PAIRS = [("u", "v"), ("u", "i"), ("i", "j"), ("user", "item"), ("head", "tail")]
_TIMES = [
    {"time"},
    {"timestamp", "ts", "t", "datetime", "unixtime", "unixts", "unixtimestamp", "epoch"},
    {"date", "when", "seconds", "eventtime", "createdat", "sentat", "step", "timestep", "snapshot"},
]


def _words(name: str) -> list[str]:
    """The same for FromNodeId, from_node and From Node."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return [word for word in words if word != "id"]


def _find(names: list[str], wanted: set[str]) -> list[int]:
    return [index for index, name in enumerate(names) if "".join(_words(name)) in wanted]


def _mentions(names: list[str], wanted: set[str]) -> list[int]:
    return [index for index, name in enumerate(names) if wanted.intersection(_words(name))]


def named_times(names: list[str]) -> list[int]:
    """The columns with the plainest name for a time."""
    return next(filter(None, (_find(names, wanted) for wanted in _TIMES)), [])


def named_ends(names: list[str]) -> tuple[list[int], list[int]]:
    """The columns with the plainest names for the two ends of an edge, or two empty lists."""
    return next(filter(all, _ends(names)), ([], []))


def _ends(names: list[str]) -> Iterator[tuple[list[int], list[int]]]:
    yield _find(names, {"src"}), _find(names, {"dst"})
    yield _find(names, _SOURCES), _find(names, _TARGETS)
    yield _mentions(names, _SOURCES), _mentions(names, _TARGETS)
    stems = [key[:-1] for key in ("".join(_words(name)) for name in names)]
    twins = [(stem + one, stem + two) for stem in stems for one, two in ("12", "ab")]
    for source, target in _PAIRS + twins:
        yield _find(names, {source}), _find(names, {target})


def are_reversed(first: str, second: str) -> bool:
    """Whether a name shows that the target comes before the source."""
    return bool(_mentions([first], _TARGETS) or _mentions([second], _SOURCES))


def count_known(names: list[str]) -> int:
    """How many of source, target and time the names give."""
    return bool(named_times(names)) + 2 * all(named_ends(names))
