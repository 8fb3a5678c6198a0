"""The forms in which Python may give events, and the words of its errors and warnings."""

from datetime import UTC, datetime
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from streamdeen.api.inputs import EventReader
from streamdeen.errors import EventsWarning, InputError, SettingsError

T = 1709280000
COLUMNS = {"src": ["a", "7"], "dst": ["b", "c"], "time": [T, T + 1]}
ODD = [object(), {1: 2}]


def read(events, **options):
    return EventReader(options).read(events, {}).select([0, 1, 2]).to_pydict()


@pytest.mark.parametrize(
    "events",
    [
        COLUMNS | {"src": ["a", 7], "odd": ODD},
        {name: np.array(values) for name, values in COLUMNS.items()},
        pa.table(COLUMNS).to_pylist(),
        [
            {"from": "a", "to": ("b",), "at": datetime.fromtimestamp(T, UTC), "odd": ODD},
            {"from": np.int64(7), "to": "c", "at": "2024-03-01 08:00:01"},
        ],
        pd.DataFrame(COLUMNS | {"odd": ODD, 5: [1j, 2j], "span": pd.interval_range(0, 2)}),
        pd.DataFrame(COLUMNS)
        .astype({"src": "category", "time": "datetime64[s]"})
        .set_index("time"),
        pl.DataFrame(COLUMNS).cast({"src": pl.Categorical, "dst": pl.Enum(["c", "b"])}),
        pl.DataFrame(COLUMNS).with_columns(
            pl.Series("odd", ODD, pl.Object),
            pl.Series("wide", [1, 2], pl.Int128),
            pl.col("dst").str.split(";").cast(pl.List(pl.Categorical)),
            pl.from_epoch("time").dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo"),
        ),
    ],
    ids=range(8),
)
def test_every_form_gives_the_same_events(events):
    assert read(events) == COLUMNS


def test_paths_and_lists_of_paths(tmp_path):
    one, other = tmp_path / "one", tmp_path / "other"
    one.write_text(f"a,b,{T}")
    other.write_text(f"7,c,{T + 1}")
    assert read([str(other), one]) == read(tmp_path) == COLUMNS


def test_python_objects_as_ids_and_local_times():
    times = [datetime(2024, 3, 1, 8, tzinfo=UTC), datetime(2024, 3, 1, 9, 0, 1)]
    found = read(COLUMNS | {"src": [UUID(int=1)] * 2, "time": times}, timezone="Europe/Paris")
    assert found == COLUMNS | {"src": [str(UUID(int=1))] * 2}


@pytest.mark.parametrize(
    "events",
    [[], {}, {"src": [], "dst": [], "time": []}, pd.DataFrame(), pl.DataFrame(COLUMNS).clear()],
    ids=range(5),
)
def test_a_batch_may_be_empty(events):
    assert read(events) == {"src": [], "dst": [], "time": []}


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (7, "events are paths, a DataFrame"),
        ({"src": "a", "dst": "b", "time": T}, "is a single value"),
        (COLUMNS | {"dst": ["b"]}, "differ in length"),
        ([("a", "b", T)], "is not a dict"),
        (COLUMNS | {"src": ODD}, "row 1: src <object"),
        (
            COLUMNS | {"weight": [1, -1]},
            "(weight_column='none' ignores the weights); bad_rows='skip'",
        ),
        ({"--columns": ["a"], "time": [T]}, "['--columns', 'time']); give columns='SRC,DST,TIME'"),
        (COLUMNS | {"time": [T, "--time-unit"]}, "time '--time-unit' is not a number"),
    ],
    ids=range(8),
)
def test_errors_name_arguments_and_keep_the_users_text(events, message):
    with pytest.raises(InputError) as caught:
        read(events)
    assert message in str(caught.value)


def test_wrong_options_are_refused_at_once():
    with pytest.raises(SettingsError, match="give time_format for dates or time_unit for numbers"):
        EventReader({"time_format": "%Y", "time_unit": "s"})
    with pytest.raises(TypeError, match="colums"):
        EventReader({}).read(COLUMNS, {"colums": "1,2,3"})


def test_a_doubt_is_voiced_once_and_bad_rows_every_time():
    reader, events = EventReader({"bad_rows": "skip"}), COLUMNS | {"Weight": [1, 2]}
    with pytest.warns(EventsWarning) as caught:
        sizes = [len(reader.read(events | {"dst": ["b", None]}, {})) for _ in range(2)]
    assert sizes == [1, 1]
    skipped = "left out 1 bad row:\n  row 2: dst is missing"
    first, doubt, second = (str(each.message) for each in caught)
    assert first == second == skipped
    assert doubt.endswith("weight_column='Weight' uses it")


def test_an_iterator_of_dicts_or_of_arrow_batches():
    table = pa.table(COLUMNS)
    assert read(iter(table.to_pylist())) == read(table.to_reader()) == COLUMNS


@pytest.mark.parametrize("options", [{}, {"time_unit": "ms"}, {"time_format": "%d/%m/%Y"}])
@pytest.mark.parametrize("column", [list, pd.Series, pd.Categorical])
def test_datetimes_keep_their_zone_whatever_the_options_say(column, options):
    moments = column([datetime.fromtimestamp(each, UTC) for each in COLUMNS["time"]])
    assert read(COLUMNS | {"time": moments}, timezone="Asia/Tokyo", **options) == COLUMNS


def test_a_network_column_of_the_wrong_type_can_be_turned_off():
    with pytest.raises(InputError, match="network_column='none' ignores it"):
        read(COLUMNS | {"network": [True, False]})
