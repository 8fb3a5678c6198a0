"""Give a vertex an id that can be searched for, and search files for it."""

import pyarrow.compute as pc

SECRET = "secret-person"


def with_secret(events, vertex="a1", secret=SECRET):
    for place, side in enumerate(("src", "dst")):
        renamed = pc.if_else(pc.equal(events[side], vertex), secret, events[side])
        events = events.set_column(place, side, renamed.cast(events[side].type))
    return events


def without(events, vertex=SECRET):
    return events.filter((pc.field("src") != vertex) & (pc.field("dst") != vertex))


def files_naming(directory, text=SECRET):
    """Half of an id counts too, since the padding of a buffer can hold a part of one."""
    files = (each for each in directory.rglob("*") if each.is_file())
    return [each.name for each in files if text[:6].encode() in each.read_bytes()]
