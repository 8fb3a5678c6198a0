"""With --bad-rows skip, a bad row of any kind is counted and shown, and the others are read."""

import json

import pytest

from streamdeen.errors import InputError

T = 1709280000
GOOD = [f"a,b{n},{T + n},2" for n in range(6)]


def skipped(reading):
    """Return the place and the fault of each row that is shown."""
    return [each.split("events: ")[1] for each in reading.bad_rows.examples]


@pytest.mark.parametrize(
    "bad",
    [
        "a,b",
        f"a,b,{T},1,1",
        f'"a,b,{T},1',
        f'a,"b,{T},"1',
        "a,b,soon,1",
        "a,b,1e99,1",
        f",b,{T},1",
        f"a,{'b' * 1025},{T},1",
        f"a,b,{T},-1",
        f"a,b,{T},heavy",
        ",,soon,-1",
        pytest.param(f"a,{'b' * 2**22},{T},1", id="longer than Arrow takes"),
    ],
    ids=lambda bad: bad[:30],
)
def test_a_bad_row_of_text(read, bad):
    clean = read("\n".join(["src,dst,time,weight", *GOOD]))
    text = "\n".join(["src,dst,time,weight", GOOD[0], bad, *GOOD[1:], "", bad])
    reading = read(text, bad_rows="skip")
    assert reading.events == clean.events
    assert reading.bad_rows.count == 2
    assert [each.split(":")[0] for each in skipped(reading)] == ["line 3", "line 10"]


@pytest.mark.parametrize(
    "bad",
    [
        '{"src": "a", "dst"',
        "[1]",
        '{"src": "a", "time": 1}',
        '{"src": {}, "dst": "b", "time": 1}',
        '{"src": "a", "dst": ["b", "", null], "time": 1}',
        '{"src": "a", "dst": [], "time": 1}',
        '{"src": "a", "dst": "b", "time": 1, "weight": true}',
    ],
)
@pytest.mark.parametrize("above", [1, 300])
def test_a_bad_line_of_json(read, bad, above):
    good = json.dumps({"src": "a", "dst": "b", "time": 5})
    reading = read("\n".join([*[good] * above, bad, good]), bad_rows="skip")
    assert reading.events["dst"].to_pylist() == ["b"] * (above + 1)
    assert reading.bad_rows.count == 1
    assert skipped(reading)[0].startswith(f"line {above + 1}: ")


@pytest.mark.parametrize(
    ("form", "flags"),
    [
        ("2015-07-{} 10:00:00", {}),
        ("07/{}/2015-10:00", {}),
        ("7/{}/2015 10:00", {"time_format": "%m/%d/%Y %H:%M"}),
    ],
)
def test_impossible_dates_are_counted_and_the_first_few_shown(read, form, flags):
    days = [13, 32] * 10
    reading = read("".join(f"a,b,{form.format(day)}\n" for day in days), bad_rows="skip", **flags)
    assert reading.events["time"].to_pylist() == [1436781600] * 10
    assert (
        reading.bad_rows.summary("Left out")[0] == "Left out 10 bad rows, of which the first 5 are:"
    )
    assert [each.split(":")[0] for each in skipped(reading)] == [
        f"line {n}" for n in range(2, 11, 2)
    ]


def test_faults_of_several_kinds_are_shown_in_the_order_of_the_file(read):
    text = f'src,dst,time,note\na,,{T},\na,b,{T},"x\ny"\na,b,soon,\na\na,b,{T},\n'
    assert skipped(read(text, bad_rows="skip")) == [
        "line 2: dst '' is empty",
        "line 5: time 'soon' is not a number",
        "line 6: 'a' has 1 columns, not 4",
    ]


def test_skipping_settles_no_ambiguity_and_hides_no_wrong_column(read, refusal):
    assert "day or the month" in refusal("a,b,1/3/24\na,b,7/32/24\n", bad_rows="skip")
    with pytest.raises(InputError, match=r"every row is bad, such as .* line 2: time 'soon'"):
        read("src,dst,time\na,b,soon\n", bad_rows="skip")


def test_a_row_is_judged_alike_whether_or_not_another_is_bad(rows):
    text = f'src,dst,time\n"Al" Jones,5" disk,{T}\n'
    assert rows(text) == rows(f"{text}a,b\n", bad_rows="skip") == [("Al Jones", '5" disk', T)]


def test_a_header_in_another_order_is_not_skipped(read, refusal):
    joined = "src,dst,time\na,b,1\na,c,2\n{}\nb,a,3"
    assert len(read(joined.format('"src","dst","time"'), bad_rows="skip").events) == 3
    assert refusal(joined.format("dst,src,time"), bad_rows="skip").startswith("line 4: a header")
