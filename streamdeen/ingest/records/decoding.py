"""Decode the records of a poll into events, and say why any record is refused or skipped.

A record in the plain shape, with the fields src and dst, goes straight into typed structs. One
in the shape that was last met takes a shortcut. Any other takes the slower way through `mapping`.
"""

import math
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from streamdeen.ingest.doubt import Doubt
from streamdeen.ingest.fields import UNITS_PER_SECOND, FieldSettings
from streamdeen.ingest.records import RegistryError, UnreadableError
from streamdeen.ingest.records.checking import Checked, RawEvent, check
from streamdeen.ingest.records.envelopes import Skip
from streamdeen.ingest.records.mapping import Mapper, Notes, PlainShapeError, Source
from streamdeen.ingest.records.parsing import Registry
from streamdeen.ingest.records.structs import struct_decoder
from streamdeen.ingest.times import is_date
from streamdeen.stream.events import Events, concatenate

MAX_RECORD_BYTES = 16 * 2**20
_PROBED_BYTES = 16 * 1024
"""How much of a poll's plain records is read again the slower way, to see what else they hold."""
_FEW_TIMES = 20
_DEFAULTS = FieldSettings()
_decode_plain = struct_decoder(RawEvent)


class Decoded(NamedTuple):
    """What became of some records, each of which is known by its index among them."""

    events: Events
    records: np.ndarray
    """For each event, the record that it came from."""
    refused: dict[int, str]
    skipped: dict[int, Skip]
    mapped: set[int]
    """The records that might not give the same events under the default options."""
    notes: Notes
    read: int
    """How many records were read. The rest must be given again."""
    obstacle: RegistryError | None
    """Why the next record cannot be read for now."""


class RecordDecoder:
    """Decodes records under one set of options."""

    def __init__(
        self, settings: FieldSettings = _DEFAULTS, registry: Registry | None = None
    ) -> None:
        self._settings = settings
        self._mapper, self._plain_mapper = Mapper(settings, registry), Mapper(_DEFAULTS, registry)
        self._names_fields = bool(
            settings.chosen or settings.named_weight or settings.named_network
        )
        self._has_options = any(getattr(settings, name) != each for name, each in _DEFAULTS)
        self._has_probed = False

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
        contents: list[Sequence[RawEvent]] = []
        skipped: dict[int, Skip] = {}
        mapped: set[int] = set()
        refused, notes, obstacle = {}, Notes({}, {}), None
        verbatim, deadline = set(verbatim), time.monotonic() + seconds
        keys = keys or [None] * len(values)
        shortcut = None  # Each call starts without one, so that each shape leaves its notes.
        for index, value in enumerate(values):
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
                result = self._map(index, keys[index], value, notes, verbatim)
            except RegistryError as error:
                obstacle = error
                break
            except UnreadableError as refusal:
                result, refused[index] = [], str(refusal)
            if isinstance(result, Skip):
                skipped[index] = result
            elif result and value and index not in verbatim:
                shortcut = self._mapper.shortcut(value) or shortcut
            contents.append([] if isinstance(result, Skip) else result)

        count = len(contents)
        sizes = np.fromiter([len(each) if each else 0 for each in values], int, count)
        checked = self._check(contents, timestamps, sizes, verbatim)
        self._probe(values, checked, mapped | verbatim, notes)
        self._doubt_times(checked, notes)
        mapped |= set(range(count)) - verbatim if self._has_options else set()
        refused |= checked.refused
        return Decoded(*checked[:2], refused, skipped, mapped, notes, count, obstacle)

    def _map(
        self, index: int, key: bytes | None, value: bytes | None, notes: Notes, verbatim: set[int]
    ) -> list[RawEvent] | Skip:
        """Read a record the slower way. Add it to `verbatim` if the options turn out not to fit."""
        if value is None:
            return Skip.TOMBSTONE
        if not value:
            raise UnreadableError("the record is empty")
        if len(value) > MAX_RECORD_BYTES:
            raise UnreadableError(f"the record is larger than {MAX_RECORD_BYTES} bytes")
        source = Source(index, key, value, notes)
        try:
            return (self._plain_mapper if index in verbatim else self._mapper).events(source)
        except RecursionError:
            raise UnreadableError("the record is nested too deeply") from None
        except PlainShapeError as lacking:
            source.warn(
                f"some records lack {str(lacking)!r}, which --columns names; they have src, "
                "dst and time, and are read as if no option on fields were given"
            )
            verbatim.add(index)
            return self._map(index, key, value, notes, verbatim)

    def _check(
        self,
        contents: list[Sequence[RawEvent]],
        timestamps: np.ndarray,
        sizes: np.ndarray,
        verbatim: set[int],
    ) -> Checked:
        """Check the verbatim records under the default options, and the others under ours."""
        if not (verbatim and self._has_options):
            return check(contents, timestamps, sizes, self._settings)
        ours, plain = (
            check(
                [each if (n in verbatim) == is_verbatim else () for n, each in enumerate(contents)],
                timestamps,
                sizes,
                settings,
            )
            for is_verbatim, settings in ((False, self._settings), (True, _DEFAULTS))
        )
        records = np.concatenate([ours.records, plain.records])
        order = np.argsort(records, kind="stable")
        events = concatenate([ours.events, plain.events]).take(order)
        return Checked(events, records[order], ours.refused | plain.refused, ours.timeless)

    def _doubt_times(self, checked: Checked, notes: Notes) -> None:
        """Warn of times in 1970 that would be the present in seconds, or that spell dates."""
        unit, seconds = self._settings.time_unit, checked.events["time"].to_numpy()
        if not unit and len(seconds) and all(map(_spells_a_date, seconds[:_FEW_TIMES])):
            text = (
                "times such as 20240301 are read as seconds, but look like dates; give "
                "--time-format %Y%m%d, or --time-unit s"
            )
            notes.warnings[Doubt(text, time_format="%Y%m%d")] = int(checked.records[0])
        if unit and unit != "s":
            numbers = seconds * UNITS_PER_SECOND[unit]
            for index in checked.records[(numbers > 1e9) & (numbers < 4e9)][:1].tolist():
                text = f"--time-unit {unit} puts events in 1970, whose times look like seconds"
                notes.warnings[text] = index

    def _probe(
        self, values: Sequence[bytes | None], checked: Checked, others: set[int], notes: Notes
    ) -> None:
        """Leave notes on a few of the plain records, whose other fields have not been seen.

        They are the first ever, and some without a time. Records of different sizes are chosen,
        since those are the likeliest to have different fields.
        """
        chosen = [index for index in checked.timeless if index not in others]
        if not self._has_probed:
            chosen += [index for index in checked.records[:1].tolist() if index not in others]
            self._has_probed = bool(chosen)
        room = _PROBED_BYTES
        for size, index in {len(values[index] or b""): index for index in chosen}.items():
            with suppress(UnreadableError):
                self._map(index, None, values[index], notes, set())
            if (room := room - size) < 0:
                return


def _spells_a_date(seconds: float) -> bool:
    return 19e6 < seconds < 21e6 and seconds.is_integer() and is_date(f"{seconds:.0f}")
