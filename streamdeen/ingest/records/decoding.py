"""Decode the records of a poll into events, and say why any record is refused or skipped.

A record in the plain shape, with the fields src and dst, goes straight into typed structs. One
in the shape that was last met takes a shortcut. Any other takes the slower way through `mapping`.
"""

import math
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streamdeen.ingest.doubts import Doubt, FirstEvents
from streamdeen.ingest.fields import UNITS_PER_SECOND, FieldSettings
from streamdeen.ingest.records import RegistryError, UnreadableError
from streamdeen.ingest.records.checking import Checked, RawEvent, check
from streamdeen.ingest.records.envelopes import Skip
from streamdeen.ingest.records.mapping import Mapper, PlainShapeError, Source
from streamdeen.ingest.records.parsing import Registry
from streamdeen.ingest.records.rows import as_records
from streamdeen.ingest.records.structs import struct_decoder
from streamdeen.ingest.table import Notes
from streamdeen.ingest.times import is_date
from streamdeen.stream.events import Events, concatenate

MAX_RECORD_BYTES = 16 * 2**20
_PROBED_BYTES = 16 * 1024
"""How much of a poll's plain records is read again the slower way, to see what else they hold."""
_FEW_TIMES = 20
_TOO_DEEP = "the record is nested too deeply"
_DEFAULTS = FieldSettings()
_decode_plain = struct_decoder(RawEvent)


class BadPart(NamedTuple):
    """The bad rows of a record whose other rows were read."""

    reason: str
    values: list[bytes]  # of records that hold just those rows


class Decoded(NamedTuple):
    """What became of some records, each of which is known by its index among them."""

    events: Events
    records: np.ndarray
    """For each event, the record that it came from."""
    refused: dict[int, str]
    """The records that had bad rows and no good one."""
    partly_refused: dict[int, BadPart]
    skipped: dict[int, Skip]
    filtered: int
    """How many rows --where left out."""
    mapped: set[int]
    """The records that might not give the same events under the default options."""
    notes: Notes
    read: int
    """How many records were read. The rest must be given again."""
    obstacle: RegistryError | None
    """Why the next record cannot be read for now."""


@dataclass
class _Poll:
    """Some records, and what has been found in them so far."""

    values: Sequence[bytes | None]
    keys: Sequence[bytes | None]
    verbatim: set[int]
    notes: Notes
    contents: list[Sequence[RawEvent]] = field(default_factory=list)
    sources: dict[int, Source] = field(default_factory=dict)  # of those read the slower way
    refused: dict[int, str] = field(default_factory=dict)
    skipped: dict[int, Skip] = field(default_factory=dict)


class RecordDecoder:
    """Decodes records under one set of options."""

    def __init__(
        self, settings: FieldSettings = _DEFAULTS, registry: Registry | None = None
    ) -> None:
        self._settings, self._plain_settings = settings, FieldSettings(fold_case=settings.fold_case)
        self._mapper, self._plain_mapper = Mapper(settings, registry), Mapper(_DEFAULTS, registry)
        self._names_fields = bool(settings.named_fields)
        self._has_options = any(getattr(settings, name) != each for name, each in _DEFAULTS)
        self._has_probed, self._first_events = False, FirstEvents(settings)

    def decode(
        self,
        values: Sequence[bytes | None],
        timestamps: np.ndarray,
        keys: Sequence[bytes | None] | None = None,
        verbatim: Collection[int] = (),
        seconds: float = math.inf,
    ) -> Decoded:
        """Decode records, given their values and keys, and their own times in Unix seconds.

        The options do not apply to the `verbatim` ones, which streamdeen itself has encoded. This
        stops early at a record that must wait for the registry, or soon after `seconds`.
        """
        poll = _Poll(values, keys or [None] * len(values), set(verbatim), Notes({}, {}))
        mapped, obstacle = self._read(poll, time.monotonic() + seconds)
        count, notes = len(poll.contents), poll.notes
        sizes = np.fromiter([len(each) if each else 0 for each in values], int, count)
        checked = self._check(poll, timestamps, sizes)
        # The faster ways keep no rows, and do not join a date to a time of day.
        if hurried := checked.faults.keys() - poll.sources.keys():
            try:
                for index in sorted(hurried):
                    poll.contents[index] = self._map(poll, index)
            except RegistryError as error:  # a schema has just left the cache
                return self.decode([], timestamps)._replace(obstacle=error)
            mapped |= hurried
            checked = self._check(poll, timestamps, sizes)
        refused, partly_refused = _refusals(poll, checked)
        self._probe(poll, checked, mapped | poll.verbatim)
        self._doubt(checked, notes)
        mapped |= set(range(count)) - poll.verbatim if self._has_options else set()
        filtered = sum(source.filtered for source in poll.sources.values())
        fates = refused, partly_refused, poll.skipped, filtered
        return Decoded(checked.events, checked.records, *fates, mapped, notes, count, obstacle)

    def _read(self, poll: _Poll, deadline: float) -> tuple[set[int], RegistryError | None]:
        """Pick the fields of records. Return those that were not plain, and any obstacle."""
        contents, keys, verbatim, mapped = poll.contents, poll.keys, poll.verbatim, set[int]()
        shortcut = None  # Each call starts without one, so that each shape leaves its notes.
        for index, value in enumerate(poll.values):
            if mapped and time.monotonic() > deadline:
                break
            if value and len(value) <= MAX_RECORD_BYTES:
                if shortcut and index not in verbatim and (events := shortcut(value, keys[index])):
                    mapped.add(index)
                    contents.append(events)
                    continue
                may_be_plain = not self._names_fields or index in verbatim
                if may_be_plain and value[0] and (events := _decode_plain(value)):
                    contents.append(events)
                    continue
            mapped.add(index)
            try:
                contents.append(self._map(poll, index))
            except RegistryError as error:
                return mapped, error
            if contents[-1] and value and index not in verbatim:
                shortcut = self._mapper.shortcut(value) or shortcut
        return mapped, None

    def _map(self, poll: _Poll, index: int) -> list[RawEvent]:
        """Read a record the slower way. It becomes verbatim if the options turn out not to fit."""
        if (value := poll.values[index]) is None:
            poll.skipped[index] = Skip.TOMBSTONE
            return []
        source = Source(index, poll.notes, poll.keys[index], value)
        try:
            if not value:
                raise UnreadableError("the record is empty")
            if len(value) > MAX_RECORD_BYTES:
                raise UnreadableError(f"the record is larger than {MAX_RECORD_BYTES} bytes")
            result = (self._plain_mapper if index in poll.verbatim else self._mapper).events(source)
        except (UnreadableError, RecursionError) as error:
            poll.refused[index] = _TOO_DEEP if isinstance(error, RecursionError) else str(error)
            return []
        except PlainShapeError as lacking:
            source.warn(
                f"some records lack {str(lacking)!r}, which --columns names; they have src, "
                "dst and time, and are read as if no option on fields were given"
            )
            poll.verbatim.add(index)
            return self._map(poll, index)
        poll.sources[index] = source
        if isinstance(result, Skip):
            poll.skipped[index] = result
        return [] if isinstance(result, Skip) else result

    def _check(self, poll: _Poll, timestamps: np.ndarray, sizes: np.ndarray) -> Checked:
        """Check the verbatim records under the default options, and the others under ours."""
        contents, verbatim = poll.contents, poll.verbatim
        if not (verbatim and self._has_options):
            return check(contents, timestamps, sizes, self._settings)
        ours, plain = (
            check(
                [each if (n in verbatim) == is_verbatim else () for n, each in enumerate(contents)],
                timestamps,
                sizes,
                settings,
            )
            for is_verbatim, settings in ((False, self._settings), (True, self._plain_settings))
        )
        records = np.concatenate([ours.records, plain.records])
        order = np.argsort(records, kind="stable")
        events = concatenate([ours.events, plain.events]).take(order)
        return Checked(events, records[order], ours.faults | plain.faults, ours.timeless)

    def _doubt(self, checked: Checked, notes: Notes) -> None:
        """Warn of times that seem to be misread, and of what is odd in the first events."""
        unit, seconds = self._settings.time_unit, checked.events["time"].to_numpy()
        if not unit and len(seconds) and all(map(_spells_a_date, seconds[:_FEW_TIMES])):
            text = (
                "times such as 20240301 are read as seconds, but look like dates; give "
                "--time-format %Y%m%d, or --time-unit s"
            )
            notes.warnings[Doubt(text, time_format="%Y%m%d")] = int(checked.records[0])
        if unit in UNITS_PER_SECOND and unit != "s":
            numbers = seconds * UNITS_PER_SECOND[unit]
            for index in checked.records[(numbers > 1e9) & (numbers < 4e9)][:1].tolist():
                text = f"--time-unit {unit} puts events in 1970, whose times look like seconds"
                notes.warnings[text] = index
        for text in self._first_events.new_doubts(checked.events):
            notes.warnings[text] = int(checked.records[-1])

    def _probe(self, poll: _Poll, checked: Checked, others: set[int]) -> None:
        """Leave notes on a few of the plain records, whose other fields have not been seen.

        They are the first ever, and some without a time. Records of different sizes are chosen,
        since those are the likeliest to have different fields.
        """
        chosen = [index for index in checked.timeless if index not in others]
        if not self._has_probed:
            chosen += [index for index in checked.records[:1].tolist() if index not in others]
            self._has_probed = bool(chosen)
        room, values = _PROBED_BYTES, poll.values
        for size, index in {len(values[index] or b""): index for index in chosen}.items():
            self._map(_Poll(values, poll.keys, set(), poll.notes), index)
            if (room := room - size) < 0:
                return


def _refusals(poll: _Poll, checked: Checked) -> tuple[dict[int, str], dict[int, BadPart]]:
    """Return the records that are refused whole, and the bad rows of those that gave events."""
    refused, partly = dict(poll.refused), {}
    for index, source in poll.sources.items():
        if not ((fault := checked.faults.get(index)) or source.bad):
            continue
        reason = source.reason or (fault.reason if fault else "")
        first, end = checked.records.searchsorted([index, index + 1])
        if first == end:
            refused[index] = reason
            continue
        rows = [(opened, row) for opened, run in source.good for row in run]
        bad = source.bad + [rows[at][0].around(rows[at][1]) for at in (fault.rows if fault else ())]
        partly[index] = BadPart(reason, as_records(bad))
    return refused, partly


def _spells_a_date(seconds: float) -> bool:
    return 19e6 < seconds < 21e6 and seconds.is_integer() and is_date(f"{seconds:.0f}")
