"""Reading CSV and its relatives: separators, headers, comments and bad rows."""

import pytest

T = 1709280000
ROWS = [("ana", "bo", T), ("bo", "cy", T + 60)]
BODY = f"ana,bo,{T}\nbo,cy,{T + 60}\n"


@pytest.mark.parametrize("separator", [",", ";", "\t", "|", " ", "   ", ", ", " ; "])
@pytest.mark.parametrize("header", ["", "src,dst,time\n", "giver,taker,moment\n"])
def test_separators(rows, separator, header):
    assert rows((header + BODY).replace(",", separator)) == ROWS


@pytest.mark.parametrize(
    "text",
    [
        f"Contact log,,\n,,\nsrc,dst,time\n{BODY}",
        f"Exported,2024-03-01\nRows,2\n\nsrc,dst,time\n{BODY}",
        f"Who,Whom,When\nsrc,dst,time\n{BODY}",
        f"Contact log\n\n{BODY}",
        f"sep=,\nsrc,dst,time\n{BODY}",
        f"```csv\nsrc,dst,time\n{BODY}```\n",
        f"#src,dst,time\n{BODY}",
        f"src,dst,time,\n{BODY}",
        "src,dst,time\n" + BODY.replace("\n", ",\n"),
        f"ana,bo,{T}\n# old,row,{T}\n#note\n  \n,,\nbo,cy,{T + 60}\n,,\n",
        f'"ana", "bo", "{T}"\n"bo", "cy", "{T + 60}"',
        f'src,dst,time,text\nana,bo,{T},"one\n# two"\nbo,cy,{T + 60},"a, ""b"""\n',
        f"% sym positive\n% 2 3 3\n ana\tbo  1 {T} \nbo cy\t1 {T + 60}\n",
        f"# time to from\n{T} bo ana\n{T + 60} cy bo\n",
        "ana bo 2024-03-01 08:00:00\nbo cy 2024-03-01 08:01:00\n",
        "src dst time\nana bo 2024-03-01 08:00\nbo cy 2024-03-01 08:01\n",
        "src dst date time\nana bo 2024-03-01 08:00\nbo cy 2024-03-01 08:01\n",
    ],
)
def test_layouts(rows, text):
    assert rows(text) == ROWS


@pytest.mark.parametrize("separator", [", ", ",   ", "  "])
def test_padding_around_quoted_ids_is_dropped_and_their_text_is_kept(rows, separator):
    line = separator.join([' "a  b"', '"c, ""d"""', str(T)])
    assert rows(f"{line}\n{line}\n") == [("a  b", 'c, "d"', T)] * 2


def test_tabs_and_spaces_mixed_among_numbers(rows):
    assert rows(f"1 2\t1\t{T}\n2 3\t1\t{T}\n") == [("1", "2", T), ("2", "3", T)]


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize("header", ["", "src,dst,time\n"])
@pytest.mark.parametrize("name", ["007", "NA", "null", "1.0", "#ops", "%a", "2024-03-01x"])
def test_ids_stay_text(rows, separator, header, name):
    text = f"{header}{name},bo,{T}\n# a comment\n{name},{name},{T}\n".replace(",", separator)
    assert rows(text) == [(name, "bo", T), (name, name, T)]


def test_sort_is_stable_and_keeps_loops_and_repeats(rows):
    events = [(str(n % 7), str(n % 5), n % 3) for n in range(100)]
    text = "src,dst,time\n" + "".join("{},{},{}\n".format(*event) for event in events)
    assert rows(text) == sorted(events, key=lambda event: event[2])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("ana,bo", "'ana,bo' has 2 columns, not 3"),
        ("ana,bo,1,2", "'ana,bo,1,2' has 4 columns, not 3"),
        ("ana,bo,soon", "time 'soon' is not a number"),
        ("#ops,bo,soon", "time 'soon' is not a number"),
        ("ana,bo,", "time '' is not a number"),
        ("ana,bo,nan", "time 'nan' is not a finite number"),
        (f",bo,{T}", "src '' is empty"),
        (f"ana, ,{T}", "dst '' is empty"),
        (f"ana,{'x' * 1025},{T}", "is longer than 1024 characters"),
        (f'"ana,bo,{T}', "has a quote that is not closed"),
    ],
    ids=range(10),
)
@pytest.mark.parametrize(
    "above", ["", "src,dst,time\n", f"# note\n\n{BODY}\n# more\n", BODY * 150], ids=range(4)
)
def test_a_bad_row_stops_with_its_line(refusal, above, row, message):
    found = refusal(f"{above}{row}\n{BODY * 2}")
    assert found.startswith(f"line {len(above.splitlines()) + 1}: ")
    assert message in found
    assert found.endswith("; --bad-rows skip leaves such rows out")


def test_lines_are_counted_through_cells_that_span_them(refusal):
    text = f'src,dst,time,text\na,b,{T},"one\ntwo"\na,b,{T},x\na,b,soon,x\n'
    assert refusal(text).startswith("line 5: time 'soon' is not a number")


def test_an_open_quote_does_not_swallow_rows(refusal):
    assert refusal(f'src,dst,time,text\na,b,{T},"one\na,b,{T},two\n').startswith("line 2: ")


def test_a_file_of_two_columns_is_refused(refusal):
    assert "does not have src, dst and time" in refusal("1,2\n2,3\n")


@pytest.mark.parametrize("row", ["di,ed", "di,ed,", "8,9,soon"])
def test_a_bad_first_row_is_not_taken_for_a_title(refusal, row):
    assert refusal(f"{row}\n{BODY}").startswith("line 1: ")


def test_only_comments_with_tabs(refusal):
    assert refusal("#\tone two three\n") == "there are no events"


@pytest.mark.parametrize("header", ["src,dst,time", "\ufeffsrc,dst,time", '"src", "dst", "time"'])
def test_a_repeated_header_is_not_a_row(rows, header):
    first, second = BODY.splitlines()
    assert rows("\n".join([header, first, header, header, second, header])) == ROWS


@pytest.mark.parametrize(
    "features", [["1,2", "3,4"], ["1,2,3", '"x,\ny",4', "5,6,7", "8", "1,2,3,4", "1,2,3"]]
)
def test_rows_may_be_longer_than_the_header(read, features):
    body = "".join(f"a,b,{T + n},{each}\n" for n, each in enumerate(features))
    reading = read(f"src,dst,time,features\n{body}")
    assert reading.events["time"].to_pylist() == [T + n for n in range(len(features))]
    assert not reading.warnings


def test_longer_rows_are_doubted_where_the_names_could_be_shifted(read, refusal):
    assert "longer than the header" in read(f"src,dst,time\na,b,{T},5\n").warnings["surplus"]
    numbered = "".join(f"{n},7,8,{T}\n" for n in range(1, 9))
    assert "row numbers" in refusal(f"src,dst,time\n{numbered}")


def zeek(*rows, fields="ts uid id.orig_h id.orig_p id.resp_h id.resp_p agent bytes"):
    head = ["#set_separator ,", "#empty_field (empty)", "#unset_field -", "#path http"]
    lines = [*head, f"#fields {fields}", "#types time string", *rows, "#close 2024-03-01-09-00-00"]
    return "#separator \\x09\n" + "".join(line.replace(" ", "\t") + "\n" for line in lines)


def test_zeek_logs_have_no_quotes_and_a_mark_for_unset_fields(rows, refusal):
    log = zeek(f'{T}.5 C1 10.0.0.1 1 10.0.0.2 80 "curl 7', f"{T}.75 C2 10.0.0.3 2 10.0.0.2 80 - -")
    found = rows(log + log, ("src", "time", "weight"), weight_column="bytes")
    assert found == [("10.0.0.1", T + 0.5, 7)] * 2 + [("10.0.0.3", T + 0.75, 1)] * 2
    assert refusal(zeek(f"{T} C1 - 1 10.0.0.2 80 - -")).startswith("line 8: src is missing")
    assert refusal(zeek()) == "there are no events"
    assert "different fields" in refusal(log + zeek(fields="ts id.resp_h id.orig_h"))
