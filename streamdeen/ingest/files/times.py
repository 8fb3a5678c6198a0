"""Convert a column of times to Unix seconds, making the choices that take a whole column.

These are whether the cells are numbers or dates, the unit of numbers, and the order of day and
month. The spellings themselves are in `ingest.times`.
"""

from datetime import date

import numpy as np
import pyarrow as pa

from streamdeen.ingest import times
from streamdeen.ingest.fields import UNITS_PER_SECOND, FieldSettings, flag
from streamdeen.ingest.records.logical_types import Moment
from streamdeen.ingest.table import SAMPLE_ROWS, Cells, Column, Table, is_number, read_numbers
from streamdeen.ingest.times import UNIT_NAMES, Floats
from streamdeen.stream.limits import MAX_TIME


def read_times(
    table: Table, time: int, clock: int | None, fields: FieldSettings
) -> tuple[Floats, str]:
    """Return the times in Unix seconds, and a few words for the user on how they were spelled.

    `clock` is the column with the time of day, if the column `time` has only the date. Without
    --time-format or --time-unit, the spelling is worked out from the cells.
    """
    cells, zone = table.cells(time), fields.timezone
    if not isinstance(cells, list) and _is_coded_timestamp(cells.type):
        cells = cells.cast(cells.type.value_type)
    is_typed = clock is None and not isinstance(cells, list) and pa.types.is_timestamp(cells.type)
    column = (
        Column("time", table.label(time), cells, table) if is_typed else table.column(time, "time")
    )
    if clock is None and _holds_dates(cells):  # They have no spelling for the options to describe.
        fields = FieldSettings(timezone=zone)
    if clock is not None:
        column = column.joined(table.column(clock, "time"))
    if column.cells.null_count:
        column.require(column.cells.is_valid(), "is missing")
    if is_typed:
        seconds, spelling = times.from_timestamps(cells, zone), "dates"
    elif (pattern := fields.time_format) is not None:
        seconds, spelling = times.from_pattern(column.cells, pattern, zone), f"dates as {pattern!r}"
        column.require(np.isfinite(seconds), f"does not match {flag('time_format', pattern)}")
    elif fields.time_unit is not None or _holds_numbers(column):
        seconds, spelling = _from_numbers(column, fields.time_unit)
    elif (iso := times.from_iso(column.cells, zone)) is not None:
        seconds, spelling = iso, "ISO 8601 dates"
    else:
        seconds, spelling = _from_dates(column, zone)
    column.require(
        (seconds >= -MAX_TIME) & (seconds <= MAX_TIME), f"is out of range for {spelling}"
    )
    return seconds, spelling


def _is_coded_timestamp(kind: pa.DataType) -> bool:
    return pa.types.is_dictionary(kind) and pa.types.is_timestamp(kind.value_type)


def _holds_dates(cells: Cells) -> bool:
    """Tell whether the cells are Python's or Arrow's own dates, rather than text or numbers."""
    if isinstance(cells, list):
        return all(isinstance(cell, date | Moment | None) for cell in cells)
    return pa.types.is_date(cells.type)


def _holds_numbers(column: Column) -> bool:
    """Tell whether the times are numbers rather than dates.

    They are if at least half of the sampled cells are numbers, or some are and none is a date,
    unless nearly all of those also spell a date, as 20240301 does.
    """
    rows = range(0, len(column.cells), max(1, len(column.cells) // SAMPLE_ROWS))
    sample = [cell.strip() for row in rows if (cell := column.cells[row].as_py())]
    numbers = [cell for cell in sample if is_number(cell)]
    if 2 * len(numbers) < len(sample) and any(map(times.is_date, sample)):
        return False
    return sum(map(times.is_date, numbers)) < 0.9 * len(numbers)


def _from_numbers(column: Column, unit: str | None) -> tuple[Floats, str]:
    """Convert numbers to seconds from the given unit, or from the one that their size suggests."""
    numbers = read_numbers(column)
    column.require(np.isfinite(numbers), "is not a finite number")
    unit = unit or _find_unit(column, numbers)
    return times.from_numbers(numbers, unit), f"time in {UNIT_NAMES[unit]}"


def _find_unit(column: Column, numbers: Floats) -> str:
    """Return the coarsest unit that puts the median in range, so that no outlier decides it.

    Refuse numbers that look like a spreadsheet's day numbers, and reject any row that seems to be
    in a coarser unit than the rest.
    """
    sample = np.abs(numbers[:: max(1, len(numbers) // SAMPLE_ROWS)])
    if not len(sample := sample[np.isfinite(sample)]):
        return "s"
    median = np.quantile(sample, 0.5, method="lower")
    days_since_1900 = sample.min() > 25_000 and sample.max() < 55_000
    if days_since_1900 and (column.name.lower() == "date" or (sample % 1).any()):
        problem = f"may be a spreadsheet's day number; export dates, or give {flag('time_unit')}"
        column.refuse(int(np.isfinite(numbers).argmax()), problem)
    unit = times.suggested_unit(median)
    for step in UNITS_PER_SECOND.values():
        if 1 < step <= UNITS_PER_SECOND[unit]:
            column.require(
                (numbers < median / step / 2) | (numbers > median / step * 2),
                f"is not in {UNIT_NAMES[unit]} like most rows ({flag('time_unit', unit)} takes it)",
            )
    return unit


def _from_dates(column: Column, zone: str) -> tuple[Floats, str]:
    """Convert dates in free spelling, with the order of day and month that fits more rows.

    If both orders fit equally many rows and give different times, the column is ambiguous.
    """
    day_first, month_first = times.from_dates(column.cells, zone)
    day_fits, month_fits = np.isfinite(day_first), np.isfinite(month_first)
    fits = day_fits | month_fits
    column.require(fits, f"is not a known spelling of a date (see {flag('time_format')})")
    if not (differ := fits & (day_first != month_first)).any():
        return day_first, "dates"
    if day_fits.sum() == month_fits.sum():
        column.refuse(
            int(differ.argmax()),
            f"may have the day or the month first; say which with {flag('time_format')}, "
            "such as '%d/%m/%Y %H:%M' or '%m/%d/%y %I:%M %p'",
        )
    first, seconds = (
        ("day", day_first) if day_fits.sum() > month_fits.sum() else ("month", month_first)
    )
    column.require(np.isfinite(seconds), f"does not have the {first} first, as other rows do")
    return seconds, f"dates with the {first} first"
