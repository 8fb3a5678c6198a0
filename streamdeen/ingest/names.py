"""Recognise the source, target and time of an event by the names of its columns or fields.

Files, topics and Python all use these rules wherever --columns is not given.
"""

import re
from collections.abc import Iterator

_SOURCES = {"src", "source", "from", "sender", "origin", "caller", "payer"}
_TARGETS = {"dst", "dest", "destination", "target", "tgt", "to", "receiver", "recipient"}
_TARGETS |= {"callee", "payee"}
_END_NAMES = [("u", "v"), ("u", "i"), ("i", "j"), ("user", "item"), ("head", "tail")]
"""Names that mean source and target only when both are present."""
_UNITS = ("s", "ms", "us", "ns", "seconds", "millis", "milliseconds", "micros", "nanos")
_TIMES = [
    {"time"},
    {"timestamp", "ts", "t", "datetime", "unixtime", "unixts", "unixtimestamp", "epoch"},
    {"date", "when", "seconds", "eventtime", "createdat", "sentat", "step", "timestep", "snapshot"},
]
"""Names for the time column, from the most certain group to the least."""
_LIKELY_TIMES = [
    {stem + unit for stem in ("time", "timestamp", "ts", "eventtime") for unit in _UNITS},
    {"timereceived" + unit for unit in ("", *_UNITS)},
    {stem + unit for stem in ("timeflowstart", "flowstart") for unit in ("", *_UNITS)},
]
"""Less certain names, since time_ms may just as well be how long something took."""
_ADDRESSES = [
    ("origh", "resph"),
    ("(src|source)ip(v[46])?(addr|address)?", "(dst|dest|destination)ip(v[46])?(addr|address)?"),
    ("ip(v[46])?src(addr)?", "ip(v[46])?dst(addr)?"),
    ("(s|src|source)(addr|address)", "(d|dst|dest|destination)(addr|address)"),
    ("sa", "da"),
]
"""Patterns for the addresses of a flow's ends, as Zeek and flow collectors name them."""
_ACTORS = {"user", "customer", "buyer", "author", "viewer", "visitor", "reader", "editor", "voter"}
_THINGS = {"item", "product", "movie", "page", "article", "book", "song", "track", "video", "paper"}
_THINGS |= {"sku", "repo", "post", "tag", "artist", "merchant", "business"}
_ATTRIBUTES = {"port", "mac", "mask", "net", "vlan", "as", "asn", "tos", "if", "interface", "geo"}
_ATTRIBUTES |= {"bytes", "packets", "pkts", "type", "kind", "lat", "lon", "lng", "date", "time"}
"""Words that make a name, such as src_port, describe an end rather than identify it."""


def count_named_roles(names: list[str]) -> int:
    """Count how many of source, target and time are recognised among these names."""
    return bool(named_times(names)) + 2 * all(named_ends(names))


def named_times(names: list[str], *, surely: bool = False) -> list[int]:
    """Return the positions of the columns whose names most clearly mean a time, if any.

    With `surely`, names such as time_ms do not count.
    """
    groups = _TIMES if surely else _TIMES + _LIKELY_TIMES
    return next(filter(None, (_find(names, wanted) for wanted in groups)), [])


def seen_from_ends(names: list[str], src: str, dst: str) -> list[str]:
    """Shorten dotted paths inside the object that holds both ends, where the time may be too."""
    parent = src[: src.rfind(".") + 1]
    return [name.removeprefix(parent) for name in names] if dst.startswith(parent) else names


def is_weight_name(name: str) -> bool:
    """Tell whether a column or a nested field is named so that a user would expect it to weigh."""
    return name.rpartition(".")[2].casefold() in ("weight", "weights")


def named_ends(names: list[str]) -> tuple[list[int], list[int]]:
    """Return the positions of the columns named like a source, and of those named like a target.

    Both lists are empty unless both ends are found. A list of several means an ambiguous header.
    """
    return next(filter(all, _candidate_ends(names)), ([], []))


def rival_ends(names: list[str]) -> list[tuple[int, int]]:
    """Return the other pairs of columns that are named like a source and a target.

    If there are any, two readings fit and `named_ends` is a guess. Columns named exactly src and
    dst have no rival. Nor is source_name a rival of source, since it tells of the same thing.
    """
    sources, targets = named_ends(names)
    if len(sources) != 1 or len(targets) != 1 or sources == _find(names, {"src"}):
        return []
    own = set(_words(names[sources[0]])) & _SOURCES
    return [
        (source, target)
        for source in _identifying(names, _SOURCES)
        for target in _identifying(names, _TARGETS)
        if source not in sources and target not in targets and source != target
        if own.isdisjoint(_words(names[source]))
        if set(_words(names[source])) - _SOURCES == set(_words(names[target])) - _TARGETS
    ]


def _candidate_ends(names: list[str]) -> Iterator[tuple[list[int], list[int]]]:
    """Yield the source and target columns under each naming convention, the most certain first.

    The last convention is a shared stem with a suffix, as in node1 and node2, or person_a and
    person_b.
    """
    yield _find(names, {"src"}), _find(names, {"dst"})
    yield _find(names, _SOURCES), _find(names, _TARGETS)
    sources, targets = _identifying(names, _SOURCES), _identifying(names, _TARGETS)
    if len(sources) == len(targets) == 1:
        yield sources, targets
    for source, target in _ADDRESSES:
        yield _matching(names, source), _matching(names, target)
    yield _mentions(names, _SOURCES), _mentions(names, _TARGETS)
    positions: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        positions.setdefault("".join(_words(name)), []).append(index)
    stems = dict.fromkeys(key[:-1] for key in positions)
    suffixed = [(stem + one, stem + two) for stem in stems for one, two in ("12", "ab")]
    for source, target in _END_NAMES + suffixed:
        yield positions.get(source, []), positions.get(target, [])


def are_reversed(first: str, second: str) -> bool:
    """Tell whether either of two column names shows that the target comes before the source."""
    return bool(_mentions([first], _TARGETS) or _mentions([second], _SOURCES))


def are_different_kinds(source: str, target: str) -> bool:
    """Tell whether the names of the two ends are those of a bipartite network, as user and item."""
    first, second = set(_words(source)), set(_words(target))
    return bool(
        first & _ACTORS and second & _THINGS and not first & _THINGS and not second & _ACTORS
    )


def _find(names: list[str], wanted: set[str]) -> list[int]:
    """Return the positions of the columns whose whole name, once normalised, is in `wanted`."""
    return [index for index, name in enumerate(names) if "".join(_words(name)) in wanted]


def _mentions(names: list[str], wanted: set[str]) -> list[int]:
    """Return the positions of the columns that have a word of their name in `wanted`."""
    return [index for index, name in enumerate(names) if wanted.intersection(_words(name))]


def _identifying(names: list[str], wanted: set[str]) -> list[int]:
    """Return the positions that `_mentions` gives, less those of attributes such as ports."""
    return [i for i in _mentions(names, wanted) if _ATTRIBUTES.isdisjoint(_words(names[i]))]


def _matching(names: list[str], pattern: str) -> list[int]:
    """Return the positions of the columns whose whole name, once normalised, fits a pattern."""
    return [i for i, name in enumerate(names) if re.fullmatch(pattern, "".join(_words(name)))]


def _words(name: str) -> list[str]:
    """Split a name into lower-case words, less "id": FromNodeId and from_node give the same."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return [word for word in words if word != "id"]
