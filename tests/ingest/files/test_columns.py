"""Finding the columns of the source, target, time, weight and network."""

import pytest

T = 1709280000
ALL = ("src", "dst", "time", "weight", "network")


@pytest.mark.parametrize(
    "text",
    [
        f"Timestamp,To,From\n{T},b,a",
        f",u,i,ts,label,idx\n0,a,b,{T},0,1",
        f"id,ToNodeId,FromNodeId,created_at\n9,b,a,{T}",
        f"place,person_b,person_a,t\nx,b,a,{T}",
        f"user_id,item_id,timestamp,rating\na,b,{T},5",
        f"source,dst,src,time,date\nweb,b,a,{T},2020-01-01",
        f"recipient,author,posted\nb,a,{T}",
        f"src,dst,size,logged\na,b,12,{T}",
        "Date,Time,From,To\n2024-03-01,08:00,a,b",
        "a,b,2024-03-01,08:00",
        f"src_port,dst_port,src_addr,dst_addr,end,time_received_ns\n1,2,a,b,{T + 9},{T}",
        f"srcaddr,dstaddr,src_port,dst_port,time\na,b,1,2,{T}",
        f"Source IP,Source Port,Destination IP,Destination Port,Timestamp\na,1,b,2,{T}",
        f"a,b,-10,{T}",
        f"{T},a,b,A1,B1",
    ],
)
def test_columns_are_found(rows, text):
    assert rows(text, ALL) == [("a", "b", T, 1, "default")]


@pytest.mark.parametrize("form", ["{0} {1} {2}", "{2} {0} {1}", "{0} {1} 1 {2}"])
def test_seconds_since_the_start_without_a_header(rows, form):
    events = [(str(n % 7), str(n % 5), 20 * n) for n in range(30)]
    assert rows("\n".join(form.format(*event) for event in events)) == events


@pytest.mark.parametrize(
    "text",
    [
        "1,2,5,100\n2,3,4,200",
        f"a,b,{T},{T + 5}",
        f"src,dst,start,end\na,b,{T},{T + 5}",
        "src,dst,rating\na,b,5",
        "src,dst,weight\na,b,5",
        f"x,y,z,time\na,b,c,{T}",
        f"from_name,from_host,to_name,time\na,b,c,{T}",
        "".join(f"{n},a,b,{T}\n" for n in range(9)),
    ],
)
def test_ambiguous_columns_are_refused_with_advice_to_give_the_flag(refusal, text):
    assert "--columns" in refusal(text)


@pytest.mark.parametrize("columns", ["y,x,z,w", "2,1,4,3", "Y, 1, z, 3"])
def test_the_flag_takes_names_and_positions(rows, columns):
    text = "Log\nx,y,w,z\na,b,2.5,7\n"
    assert rows(text, ALL, columns=columns) == [("b", "a", 7, 2.5, "default")]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("", "it takes src,dst,time"),
        ("1,2", "it takes src,dst,time"),
        ("1,2,4", "names '4', but the columns are ['src', 'dst', 'time']"),
        ("0,1,2", "names '0'"),
        ("src,1,time", "twice"),
    ],
)
def test_a_bad_columns_flag_is_refused(refusal, columns, message):
    assert message in refusal("src,dst,time\na,b,1", columns=columns)


def test_weight_and_network_need_their_exact_names(rows):
    body = "\na;b;1;0,5;x\na;b;2;0;\n"
    assert rows(f"src;dst;time;weight;network{body}", ALL[3:]) == [(0.5, "x"), (0, "default")]
    assert rows(f"src;dst;time;Weight;net{body}", ALL[3:]) == [(1, "default")] * 2


@pytest.mark.parametrize("weight", ["-1", "1e400", "nan", "heavy", "1,234"])
def test_a_bad_weight_is_refused_with_its_line(refusal, weight):
    text = f"src;dst;time;weight\na;b;1;1\na;b;2;{weight}\n"
    assert refusal(text).startswith(f"line 3: weight {weight!r} ")


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ({"weight_column": "none", "network_column": "none"}, (1, "default")),
        ({"weight_column": "bytes", "network_column": "Site"}, (9, "y")),
        ({"weight_column": 6, "network_column": "7", "columns": [1, 2, "time"]}, (9, "y")),
    ],
)
def test_weight_and_network_can_be_named_or_turned_off(rows, flags, expected):
    text = "src,dst,time,weight,network,bytes,site\na,b,1,-2,x,9,y\n"
    assert rows(text, ALL[3:], **flags) == [expected]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({}, "--weight-column none"),
        ({"weight_column": "size"}, "--weight-column names 'size', but the columns are"),
        ({"network_column": "site"}, "--network-column names 'site', but the columns are"),
        ({"columns": "1,2,3,4", "weight_column": "none"}, "already names '4' as the weight"),
    ],
)
def test_a_refusal_about_a_weight_or_network_names_the_flag(refusal, flags, message):
    assert message in refusal("src,dst,time,weight\na,b,1,-2\n", **flags)


@pytest.mark.parametrize("columns", [["a, b", "c", "t"], '"a, b",c,t'])
def test_a_name_may_hold_a_comma(rows, columns):
    assert rows("c;a, b;t\ny;x;1\n", columns=columns) == [("x", "y", 1)]


@pytest.mark.parametrize(
    ("header", "row", "time"),
    [
        ("opened,time_ms", "2024-03-01,12", 1709251200),
        ("size,time_s", "7,12", 12),
        ("closed_ms,ts_ms", "1709251299000,1709251200000", 1709251200),
    ],
)
def test_a_name_like_time_ms_decides_only_where_the_cells_do_not(rows, header, row, time):
    assert rows(f"src,dst,{header}\na,b,{row}") == [("a", "b", time)]
