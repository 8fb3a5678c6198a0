"""Reading a file of vertex pairs that are to be scored."""

import gzip

import pyarrow as pa
import pytest

from streamdeen.errors import InputError
from streamdeen.ingest.files.pairs import read_pairs

KNOWN = pa.array(["1", "2", "007", "é"], pa.large_string())


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "pairs"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return [tuple(row.values()) for row in read_pairs(str(path), KNOWN).to_pylist()]

    return read


@pytest.mark.parametrize(
    "content",
    [
        "src,dst\n1,2\n007,é\n",
        "1,2\n007,é",
        "dst,label,src\n2,x,1\né,y,007\n",
        'Pairs to score\n\n# a comment\nSource; Target;\n1; 2;\n;;\n"007";é;\n',
        'src,dst,\n1,2\n"007",é, ,\n',
        "from  to\n1 2\n007   é\n",
        "src\tdst\r\n1\t2\r\n007\té\r\n".encode("utf-16"),
        gzip.compress("src,dst\n1,2\n007,é\n".encode()),
        '{"src": 1, "dst": 2}\n{"src": "007", "dst": "é"}\n',
    ],
)
def test_formats_and_layouts(read, content):
    assert read(content) == [("1", "2"), ("007", "é")]


def test_ids_may_hold_separators_and_marks(read):
    assert read('src,dst\n"a,b",c d\n#ops,"two\nlines"\n') == [
        ("a,b", "c d"),
        ("#ops", "two\nlines"),
    ]


def test_a_header_alone_is_no_error(read):
    assert read("src,dst\n") == []


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("person,friend\n1,2\n", "line 1: .* begin the file with the line src,dst"),
        ("", "the file is empty"),
        ("src-dst\n1-2\n", "line 1: .* begin the file"),
        ("1,2,3\n", "line 1: .* begin the file"),
        ("src,dst\n1,2\n1\n", "line 3: .* 1 columns, not 2"),
        ("src,dst\n1,2,,3\n", "line 2: .* 4 columns, not 2"),
        ("src,dst\n\n1,\n", "line 3: dst '' is empty"),
        ('src,dst\n"1,2\n1,2\n', "line 2: .* has a quote that is not closed"),
        ('{"one": 1, "other": 2}\n', "cannot tell which"),
    ],
)
def test_a_refusal_names_its_cause(read, content, cause):
    with pytest.raises(InputError, match=f"pairs: {cause}"):
        read(content)
