"""Decode a partition's records, give their events to the updater, and note what is refused."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streamdeen.ingest.records import RegistryError
from streamdeen.ingest.records.decoding import Decoded, RecordDecoder
from streamdeen.ingest.records.envelopes import Skip
from streamdeen.kafka.consumer import Record
from streamdeen.kafka.dead_letters import Refusal
from streamdeen.kafka.feeding import record_values
from streamdeen.kafka.input_records import read_records
from streamdeen.pipeline.updater import REFUSALS, Claim, EventStatus, Updater
from streamdeen.stream.events import Events, concatenate, group_rows, take_rows
from streamdeen.stream.serialization import Format

FUTURE_SECONDS = 86400
"""Events that are further ahead of the wall clock are refused."""
_DECODE_SECONDS = 1.0
"""Records that are slow to decode, as when each needs a look-up, are left for the next round."""
_EVENTS_PER_LETTER = 10_000
UNREADABLE = "unreadable"
REASONS = [UNREADABLE, *(status.name.lower() for status in REFUSALS)]


class Forgotten(NamedTuple):
    """What came of a request to forget."""

    network: str
    vertices: int | None  # how many the network still has, or None if it is gone


class IntakeResult(NamedTuple):
    """What became of the records of one poll of one partition."""

    statuses: np.ndarray  # the `EventStatus` of each event
    times: np.ndarray  # the times of the events that vote on the watermark
    declared: float  # the latest watermark in a header
    refusals: list[Refusal]
    examples: dict[str, dict[str, Any]]  # by reason, an event of the last such refusal
    skipped: list[Skip]
    readings: dict[str, Record]  # which fields were read, with a record to show for it
    warnings: dict[str, Record]
    read: int  # how many of the records were taken; the rest must be given again
    obstacle: RegistryError | None  # why the next cannot be read for now
    forgotten: Forgotten | None = None
    events: Events | None = None  # those that the `statuses` are of
    filtered: int = 0  # how many rows --where and --start-from left out

    def accepted(self) -> Events:
        """Return the events that the updater holds."""
        rows = np.flatnonzero(np.isin(self.statuses, [EventStatus.TAKEN, EventStatus.FOLDED]))
        return concatenate([]) if self.events is None else take_rows(self.events, rows)


def without_events(read: int, forgotten: Forgotten | None = None) -> IntakeResult:
    """Return the result of meeting a request to forget, which was either `read` or left."""
    statuses, times = np.zeros(0, np.int8), np.zeros(0)
    return IntakeResult(statuses, times, -math.inf, [], {}, [], {}, {}, read, None, forgotten)


def take(
    records: list[Record],
    decoder: RecordDecoder,
    updater: Updater,
    form: Format,
    now: float,
    claim: Claim | None = None,
    start: float = -math.inf,
) -> IntakeResult:
    """Add the records' events to the updater. `now` is the wall clock's time.

    Where only some events of a record are refused, those are encoded in `form` for its dead letter.
    Events before `start` are left out, and count as filtered.
    """
    horizon = now + FUTURE_SECONDS
    decoded, declared, resent_records = read_records(
        records, decoder, horizon + updater.grid.longest, _DECODE_SECONDS
    )
    if (is_early := decoded.events["time"].to_numpy() < start).any():
        decoded = decoded._replace(
            events=take_rows(decoded.events, np.flatnonzero(~is_early)),
            records=decoded.records[~is_early],
            filtered=decoded.filtered + int(is_early.sum()),
        )
    refusals = [
        Refusal(records[place], UNREADABLE, detail, records[place].value)
        for place, detail in decoded.refused.items()
    ]
    refusals += [
        Refusal(records[place], UNREADABLE, part.reason, value, is_part=True)
        for place, part in decoded.partly_refused.items()
        for value in part.values
    ]

    events, resent = decoded.events, np.isin(decoded.records, resent_records)
    statuses = np.empty(len(events), np.int8)
    for is_resent, rows in group_rows(resent):
        own = take_rows(events, rows)
        statuses[rows] = updater.add(own, horizon, resent=bool(is_resent), claim=claim)
    examples = {}
    for status in REFUSALS:
        if len(rows := np.flatnonzero(statuses == status)):
            refusals += _refused_events(records, decoded, status, rows, form)
            (examples[status.name.lower()],) = events.take(rows[-1:]).to_pylist()
    refusals.sort(key=lambda each: each.record.offset)

    times = events["time"].to_numpy()
    timely = times >= (-math.inf if updater.frontier is None else updater.frontier)
    voting = timely & ~resent & (statuses != EventStatus.FUTURE)
    readings, warnings = ({text: records[n] for text, n in each.items()} for each in decoded.notes)
    return IntakeResult(
        statuses,
        times[voting],
        declared,
        refusals,
        examples,
        list(decoded.skipped.values()),
        readings,
        warnings,
        decoded.read,
        decoded.obstacle,
        events=events,
        filtered=decoded.filtered,
    )


def _refused_events(
    records: list[Record], decoded: Decoded, status: EventStatus, refused: np.ndarray, form: Format
) -> Iterator[Refusal]:
    """Yield a refusal for each record that has events among the rows `refused`."""
    sizes, reason, detail = np.bincount(decoded.records), status.name.lower(), REFUSALS[status]
    for place, rows in group_rows(decoded.records[refused]):
        # `resend` must find the networks of misplaced events, and knows only the plain shape.
        must_be_plain = status == EventStatus.WRONG_PARTITION and place in decoded.mapped
        is_whole = len(rows) == sizes[place] and place not in decoded.partly_refused
        if is_whole and not must_be_plain:
            yield Refusal(records[place], reason, detail, records[place].value)
            continue
        # Events can grow when they are encoded again, so they may need several letters.
        for value in record_values(decoded.events.take(refused[rows]), form, _EVENTS_PER_LETTER):
            yield Refusal(records[place], reason, detail, value, is_encoded_again=True)
