"""Show at once how a file or a topic would be read, and which command to run next."""

import os
import re
import shlex
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import model_validator
from rich.filesize import decimal
from rich.table import Table

from streamdeen.cli.event_file import EventFileArguments
from streamdeen.cli.options import POSITIONAL
from streamdeen.cli.terminal import console, table
from streamdeen.errors import InputError, StreamdeenError
from streamdeen.ingest.bad_rows import SHOWN
from streamdeen.ingest.doubts import Doubt
from streamdeen.ingest.files import Reading, ReadSettings
from streamdeen.ingest.files.folders import list_files
from streamdeen.ingest.table import quote
from streamdeen.kafka.client import Connection, Topic
from streamdeen.kafka.topic_settings import TopicSettings
from streamdeen.settings import Heading, Window, format_duration, option, same_option, validate
from streamdeen.stream.events import DEFAULT_NETWORK, Events
from streamdeen.stream.windows import suggested_window, window_grid, window_warning
from streamdeen.text import format_time, printable

MOST_USED = ("events", "topic", "bootstrap_servers", "columns", "window")

if TYPE_CHECKING:
    from streamdeen.kafka.sampling import TopicSample

_MOST_SPREAD_EVENTS = 100_000
_Output = Iterator[str | Table]
_Servers = Annotated[str, *Connection.model_fields["bootstrap_servers"].metadata]


class Arguments(TopicSettings, EventFileArguments):
    """The options of `streamdeen preview`."""

    events: Annotated[tuple[str, ...], POSITIONAL] = option(
        Heading.SELECTION,
        "EVENTS",
        default=(),
        description="files or folders of events to look at, or - for standard input",
    )
    topic: Topic | None = option(
        Heading.SELECTION, "TOPIC", default=None, description="topic to look at, in place of files"
    )
    bootstrap_servers: _Servers | None = option(  # type: ignore[assignment]
        Heading.KAFKA,
        "HOST:PORT",
        default=None,
        description="Kafka brokers that hold --topic, comma-separated",
    )
    window: Window | None = option(
        Heading.FORECAST,
        "DURATION",
        default=None,
        description="width of the time windows to try, like 1h, 7d or 1mo (default: suggested)",
    )
    directed: bool = same_option("directed")
    bipartite: bool = same_option("bipartite")

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        """Require files or a topic. Files win, since a shared --config file may name a topic."""
        if not (self.events or (self.topic and self.bootstrap_servers)):
            raise ValueError("give files of events, or --bootstrap-servers and --topic")
        return self


class _Sample(NamedTuple):
    """What some arguments make of the input, as far as the suggested command depends on it."""

    events: Events
    refused: int
    warnings: list[str]


def run(arguments: Arguments) -> None:
    """Print the preview. Nothing is written, sent or committed."""
    out = console()
    for each in _preview_files(arguments) if arguments.events else _preview_topic(arguments):
        if isinstance(each, str):
            out.print(printable(each), soft_wrap=True)
        else:
            out.print(each)


def _preview_files(arguments: Arguments) -> _Output:
    """Yield what the start of the files holds."""
    reading = arguments.reading(sample=True)
    events, bad_rows = reading.events, reading.bad_rows
    yield f"Read as: {reading.description}"
    if reading.is_partial:
        paths = [Path(file.path) for file in list_files(arguments.events)]
        size = sum(path.stat().st_size for path in paths if path.is_file())
        whole = f"the {decimal(size)}" if size else "the input"
        yield f"Only the first part of {whole} was read, and what follows is about that part."
    yield from _describe_events(events, arguments.timezone)
    yield from bad_rows.filter_summary("Would leave out")
    yield from bad_rows.summary("Would skip" if arguments.bad_rows == "skip" else "Would refuse")
    yield from (f"Warning: {warning}" for warning in reading.warnings.values())

    def read_again(changed: Arguments) -> _Sample:
        return _of_files(changed.reading(sample=True))

    can_repeat = all(
        each.path != "-" and Path(each.path).is_file() for each in list_files(arguments.events)
    )
    heeded, found = _heed(arguments, _of_files(reading), read_again if can_repeat else None)
    given = (f"./{path}" if re.match("-.", path) else path for path in arguments.events)
    skipping = heeded.model_copy(update={"bad_rows": "skip"} if found.refused else {})
    command = ["replay", *given, *_flags(skipping, ReadSettings.model_fields)]
    yield from _advise(arguments, heeded, found.events, command)


def _of_files(reading: Reading) -> _Sample:
    return _Sample(reading.events, reading.bad_rows.count, list(reading.warnings.values()))


def _preview_topic(arguments: Arguments) -> _Output:
    """Yield what the oldest and the newest records of the topic hold."""
    from streamdeen.kafka.sampling import sample_topic

    topic = str(arguments.topic)
    sample = sample_topic(arguments, topic)
    events, is_partial = sample.events, sample.sampled < sample.records
    yield f"Topic {topic}: up to {sample.records:,} records; partitions: {sample.partitions:,}"
    if is_partial:
        yield (
            f"Only {sample.sampled:,} of the oldest and newest records were read, and what "
            "follows is about that part."
        )
    if len(events):
        yield f"Read as: {sample.description}"
        yield from _describe_events(events, arguments.timezone)
    if sample.tombstones or sample.skipped_changes:
        yield (
            f"Would skip {sample.tombstones:,} tombstones, and {sample.skipped_changes:,} changes "
            "that make no new event."
        )
    if sample.filtered:
        yield f"Would leave out {sample.filtered:,} rows, by --where."
    if sample.refusals:
        yield f"Would refuse {len(sample.refusals):,} of the {sample.sampled:,} records, such as:"
    for each in sample.refusals[:SHOWN]:
        place = f"partition {each.partition}, offset {each.offset}"
        yield f"  {place}: {each.reason}: {quote(each.value[:80])}"
    yield from (f"Warning: {warning}" for warning in sample.warnings)
    if not len(events):
        raise InputError(f"found no event in the topic {topic}")

    heeded, found = _heed(
        arguments,
        _of_topic(sample),
        lambda each: _of_topic(sample_topic(each, topic)),
    )
    command = ["serve", "--input-topic", topic, "--output-topic", f"{topic[:190]}-forecasts"]
    command += ["--state", "state", *_flags(heeded, TopicSettings.model_fields)]
    total = len(found.events) * sample.records // sample.sampled
    events = _spread(found.events, total) if is_partial else found.events
    yield from _advise(arguments, heeded, events, command)


def _of_topic(sample: "TopicSample") -> _Sample:
    return _Sample(sample.events, len(sample.refusals), sample.warnings)


def _heed(
    arguments: Arguments, sample: _Sample, read: Callable[[Arguments], _Sample] | None
) -> tuple[Arguments, _Sample]:
    """Add the options that the warnings call for, and return what is then read.

    An option that already has a value keeps it, and one that is repeatable gains another.
    If the input can be `read` again, a remedy is left
    out when it would have more events refused, unless that is its purpose.
    """
    tried: set[str] = set()
    while doubt := next(
        (x for x in sample.warnings if isinstance(x, Doubt) and x not in tried), None
    ):
        tried.add(doubt)
        given = arguments.model_dump(exclude_defaults=True)
        added: dict[str, object] = {**doubt.options}
        for name in [name for name in added if isinstance(getattr(arguments, name), tuple)]:
            added[name] = (*given.pop(name, ()), added[name])
        if any(given.get(name, value) != value for name, value in added.items()):
            continue
        try:
            changed = validate(Arguments, given | added)
            found = read(changed) if read else sample
        except StreamdeenError:
            continue
        if len(found.events) and (found.refused <= sample.refused or "bad_rows" in doubt.options):
            arguments, sample = changed, found
    return arguments, sample


def _spread(events: Events, total: int) -> pa.Table:
    """Stand in for the times of a whole topic, of which only the two ends are known."""
    first, last = np.quantile(events["time"].to_numpy(), [0.01, 0.99])
    return pa.table({"time": np.linspace(first, last, min(total, _MOST_SPREAD_EVENTS))})


def _describe_events(events: Events, timezone: str) -> _Output:
    """Yield a table of the first events, and lines on their number and span."""
    head = events.slice(0, SHOWN).to_pydict()
    head["time"] = [format_time(time, timezone) for time in head["time"]]
    head["weight"] = [f"{weight:g}" for weight in head["weight"]]
    for name, default in (("weight", 1), ("network", DEFAULT_NETWORK)):
        if pc.all(pc.equal(events[name], default)).as_py():
            del head[name]
    yield ""
    yield table("The first events", list(head), zip(*head.values(), strict=True))
    vertices = len(pc.unique(pa.chunked_array([*events["src"].chunks, *events["dst"].chunks])))
    networks = len(pc.unique(events["network"]))
    within = f", in {networks:,} networks" if networks > 1 else ""
    yield f"Size: {len(events):,} events among {vertices:,} distinct ids{within}"
    first, last = (
        format_time(each, timezone) for each in pc.min_max(events["time"]).as_py().values()
    )
    yield f"Span: {first} to {last}"


def _advise(given: Arguments, arguments: Arguments, events: Events, command: list[str]) -> _Output:
    """Yield a suggested window, and `command` completed with what is to be forecast.

    `arguments` are the `given` ones with the options that the warnings call for.
    """
    suggested = suggested_window(events, arguments.timezone)
    if arguments.window:
        grid = window_grid(arguments.window, 0, arguments.timezone)
        yield from filter(None, [window_warning(events, grid)])
    if suggested:
        yield f"Suggested: --window {suggested}"
    else:
        yield "The events are too close in time to suggest a --window."
    window = format_duration(arguments.window or suggested or "1h")
    words = [
        "streamdeen",
        *command,
        "--window",
        window,
        *_flags(arguments, ["directed", "bipartite"]),
    ]
    added = [name for name, value in arguments if value != getattr(given, name)]
    added = [name for name in added if arguments.events or name != "bad_rows"]
    if flags := " ".join(map(_shell_word, _flags(arguments, added))):
        yield f"Added because of the warnings: {flags}. Leave out whatever does not apply."
    yield ""
    yield "Next:"
    yield "  " + " ".join(map(_shell_word, words))


def _flags(arguments: Arguments, names: Iterable[str]) -> Iterator[str]:
    """Yield the flags that give these options their values. No option holds a password."""
    for name in names:
        value, flag = getattr(arguments, name), "--" + name.replace("_", "-")
        if value == Arguments.model_fields[name].default:
            continue
        for each in value if isinstance(value, tuple) else [value]:
            if each is True:
                yield flag
            else:
                yield from [f"{flag}={each}"] if re.match("-.", str(each)) else [flag, str(each)]


def _shell_word(word: str) -> str:
    """Quote a word for the shell. One with control characters is written with escapes."""
    if word.isprintable():
        return shlex.quote(word)
    return "$'" + "".join(f"\\x{byte:02x}" for byte in os.fsencode(word)) + "'"
