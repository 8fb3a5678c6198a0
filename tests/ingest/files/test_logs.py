"""Logs and exports that need an option, or that must not be misread in silence."""

import json

import pytest

from streamdeen.errors import InputError
from streamdeen.ingest.files import content, read_events
from streamdeen.stream.limits import MAX_WEIGHT
from streamdeen.stream.windows import suggested_window

T = 1709251200


def table(rows, header="src,dst,time\n", separator=","):
    return header + "".join(separator.join(map(str, row)) + "\n" for row in rows)


def lines(records):
    return "\n".join(map(json.dumps, records))


def test_rows_that_where_leaves_out_are_counted_and_not_checked(read, refusal):
    text = "src,dst,time,kind\na,b,1,call\n,,never,ping\nb,c,2,mail\n"
    reading = read(text, where="kind!=ping")
    assert (len(reading.events), reading.bad_rows.filtered, reading.bad_rows.count) == (2, 1, 0)
    assert "tells 'mail' apart" in read(text, where="kind=call,Mail").warnings["where kind"]
    assert "--where names 'sort', but the columns are" in refusal(text, where="sort=call")
    assert "no events, once it has left out 3 rows" in refusal(text, where="kind=fax")


def test_each_row_is_counted_once_in_a_file_of_many_pieces(read, monkeypatch):
    monkeypatch.setattr(content, "PIECE_BYTES", 20_000)
    rows = [{"src": "a", "dst": "b", "time": T + n, "kind": n % 4} for n in range(3000)]
    for text in (lines(rows), lines({"op": "c", "after": each} for each in rows)):
        reading = read(text, where="kind=0")
        assert (len(reading.events), reading.bad_rows.filtered) == (750, 2250)


@pytest.mark.parametrize("indent", [None, 0, 2, "\t"])
def test_the_refusal_of_a_document_names_the_columns_that_read_it(rows, refusal, indent):
    trips = [{"began": T + n, "rider": {"card": n}, "dock": "pier"} for n in range(3)]
    text = json.dumps({"city": "Oslo", "trips": trips}, indent=indent)
    text = f"```json\n{text}\n```" if indent else text
    columns = "trips[].rider.card,trips[].dock,trips[].began"
    assert refusal(text).endswith(f"give --columns '{columns}'")
    assert rows(f"{text}\n{text}", columns=columns)[::2] == [
        (str(n), "pier", T + n) for n in range(3)
    ]


def test_one_bad_item_of_an_array_is_one_bad_row(read):
    calls = [{"a": "x", "b": "y", "t": T}, {"a": "x", "t": T}, {"a": "x", "b": "y", "t": "soon"}]
    reading = read(
        lines([{"calls": calls}] * 2), columns="calls[].a,calls[].b,calls[].t", bad_rows="skip"
    )
    assert (len(reading.events), reading.bad_rows.count) == (2, 4)


def test_a_dump_of_changes_has_no_event_for_an_edit_or_a_delete(read):
    row = {"src": "a", "dst": "b", "time": T}
    changes = [("c", None, row), ("u", row, row | {"seen": True}), ("d", row, None)]
    reading = read(lines([{"op": x, "before": y, "after": z} for x, y, z in changes] + [None]))
    assert (len(reading.events), reading.bad_rows.filtered, reading.warnings) == (1, 3, {})
    flat = [row | {"__deleted": mark} for mark in ("false", "true")]
    assert len(read(lines(flat)).events) == 1


@pytest.mark.parametrize("separator", ["::", "\x01", "~"])
def test_a_rare_separator(rows, separator):
    text = table([("Al Li", 2, T), ("Bo Yu", 3, T + 1)], "", separator)
    assert rows(text) == [("Al Li", "2", T), ("Bo Yu", "3", T + 1)]
    assert rows(f"fe80::1 fe80::2 {T}\n") == [("fe80::1", "fe80::2", T)]


@pytest.mark.parametrize(("unit", "seconds"), [("m", 60), ("h", 3600), ("d", 86400)])
def test_times_in_longer_units(rows, unit, seconds):
    assert rows(table([("a", "b", 1.5)]), time_unit=unit) == [("a", "b", 1.5 * seconds)]


def test_a_huge_weight_is_read_and_an_empty_one_is_one(rows):
    text = table([("a", "b", 1, x) for x in (10**20, 2**256, "")], "src,dst,time,weight\n")
    assert rows(text, ["weight"]) == [(1e20,), (MAX_WEIGHT,), (1,)]


NUMBERS = range(24)
CLOCKS = [f"5 May 2024 {(hour - 1) % 12 + 1}:10" for hour in range(7, 20)]


@pytest.mark.parametrize(
    ("text", "warning", "options"),
    [
        (table([("Émile", "bo", T), ("bo", "ÉMILE", T)]), "case", {"fold_case": True}),
        (
            table([("NULL", "b", T), ("a", "b", T)]),
            "missing",
            {"missing": "NULL", "bad_rows": "skip"},
        ),
        (
            table([("a", "b", T, x) for x in "cud"], "src,dst,time,__op\n"),
            "update",
            {"where": "__op!=u,d"},
        ),
        (
            table([(n % 3, n % 4, 1 + n % 5, T + n) for n in NUMBERS], ""),
            "ratings",
            {"bipartite": True},
        ),
        (table([(T + n, f"u{n % 3}", f"u{n % 3}", "pc") for n in NUMBERS], ""), "self-loop", None),
        (table([("8.10E+15", "b", T)]), "a spreadsheet has rounded", None),
        (table([("a", "b", x) for x in (0, *range(T, T + 20))]), "far from most others", None),
        (table([("a", "b", each) for each in CLOCKS]), "no hour is above 12", None),
    ],
    ids=lambda each: each if isinstance(each, str) and len(each) < 30 else "",
)
def test_a_doubt_is_settled_by_the_options_that_it_names(read, text, warning, options):
    [doubt] = read(text, bipartite=False).warnings.values()
    assert (warning in doubt, getattr(doubt, "options", None)) == (True, options)
    assert not options or read(text, **{"bipartite": False} | options).warnings == {}


def test_mornings_alone_and_ratings_among_people_raise_no_doubt(read):
    assert read(table([("a", "b", each) for each in CLOCKS[:6]])).warnings == {}
    people = table([(n % 4, (n + 1) % 4, 1 + n % 5, T + n) for n in NUMBERS], "")
    assert read(people, bipartite=False).warnings == {}


def test_a_placeholder_for_a_time_does_not_decide_the_suggested_window(read):
    rows = [
        ("a", "b", f"2024-03-{day:02}T{hour}:00") for day in range(1, 29) for hour in range(10, 20)
    ]
    usual, odd = (read(table(x + rows)).events for x in ([], [("a", "b", "0001-01-01T00:00")]))
    assert suggested_window(odd, "UTC") == suggested_window(usual, "UTC")


@pytest.mark.parametrize(
    ("sign", "kind"), [(".hoodie/x", "a Hudi"), ("metadata/v1.metadata.json", "an Iceberg")]
)
def test_a_table_that_keeps_replaced_files_is_refused_by_name(tmp_path, sign, kind):
    (tmp_path / sign).parent.mkdir()
    (tmp_path / sign).touch()
    (tmp_path / "part.csv").write_text(table([("a", "b", T)]))
    with pytest.raises(InputError, match=f"{kind} table"):
        read_events(str(tmp_path))
