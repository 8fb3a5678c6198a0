"""Ids, numbers and weights, held to the limits on events."""

import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamdeen.connectors.files.table import Column
from streamdeen.stream.events import DEFAULT_NETWORK
from streamdeen.stream.limits import MAX_ID_LENGTH, MAX_WEIGHT

Floats = NDArray[np.float64]

_NUMBER = r"^[-+]?([0-9]+[.,]?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"
_MAYBE_THOUSANDS = r"^[-+]?[1-9][0-9]{0,2},[0-9]{3}$"


def is_number(cell: str) -> bool:
    return re.match(_NUMBER, cell) is not None


def to_number(cell: str) -> float:
    return float(cell.replace(",", "."))


def read_ids(column: Column) -> pa.ChunkedArray:
    sizes = pc.min_max(pc.binary_length(column.cells)).as_py()
    if column.cells.null_count or sizes["min"] == 0 or sizes["max"] > MAX_ID_LENGTH:
        lengths = pc.utf8_length(column.cells)
        column.require(pc.greater(lengths, 0), "is empty")
        column.require(
            pc.less_equal(lengths, MAX_ID_LENGTH), f"is longer than {MAX_ID_LENGTH} characters"
        )
    return column.cells


def read_networks(column: Column) -> pa.ChunkedArray:
    cells = column.cells.fill_null("")
    return read_ids(replace(column, cells=pc.if_else(pc.equal(cells, ""), DEFAULT_NETWORK, cells)))


def read_weights(column: Column) -> Floats:
    weights = read_numbers(replace(column, cells=column.cells.fill_null("1")))
    column.require((weights >= 0) & (weights <= MAX_WEIGHT), f"is not from 0 to {MAX_WEIGHT:g}")
    return weights


def read_numbers(column: Column) -> Floats:
    """Numbers with a decimal point or comma. A missing one is NaN, for the caller's range check."""
    try:
        with ThreadPoolExecutor(pa.cpu_count()) as pool:
            chunks = pool.map(lambda chunk: chunk.cast(pa.float64()), column.cells.chunks)
            return pa.chunked_array(list(chunks)).to_numpy()
    except pa.ArrowInvalid:
        cells = pc.utf8_trim_whitespace(column.cells)
    column.require(pc.match_substring_regex(cells, _NUMBER), "is not a number")
    unclear = np.asarray(pc.match_substring_regex(cells, _MAYBE_THOUSANDS))
    if unclear.sum() == np.asarray(pc.match_substring(cells, ",")).sum():
        column.require(~unclear, "may have a decimal or a thousands comma; write it without")
    return pc.replace_substring(cells, ",", ".").cast(pa.float64()).to_numpy()
