"""Encoding whole columns gives what the json and msgpack libraries read and write."""

import json

import msgpack
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamdeen.stream.serialization import JSON, MSGPACK

LIBRARIES = [(JSON, json.loads), (MSGPACK, msgpack.unpackb)]


@pytest.mark.parametrize(("form", "loads"), LIBRARIES)
@given(st.lists(st.lists(st.tuples(st.text(), st.floats(0, 1)), max_size=20), min_size=1))
def test_columns_encode_what_the_library_decodes(form, loads, lists):
    names = pa.array([name for each in lists for name, _ in each], pa.large_string())
    p = np.array([p for each in lists for _, p in each])
    entries = form.maps({"dst": form.values(names), "p": form.values(p)})
    arrays = form.arrays(entries, np.cumsum([0, *map(len, lists)]))
    encoded = form.maps({"type": form.dumps("links"), "links": arrays}).to_pylist()
    assert list(map(loads, encoded)) == [
        {"type": "links", "links": [{"dst": name, "p": p} for name, p in each]} for each in lists
    ]


@pytest.mark.parametrize("form", [JSON, MSGPACK])
@given(st.lists(st.text() | st.sampled_from(['"', "\\", "\x7f", "a\n", "é" * 16, "x" * 256])))
def test_texts_are_the_bytes_that_the_library_writes(form, texts):
    for encode in (form.values, form.texts):
        assert encode(pa.array(texts, pa.large_string())).to_pylist() == [*map(form.dumps, texts)]


@pytest.mark.parametrize(("form", "loads"), LIBRARIES)
@given(st.lists(st.text(max_size=300)), st.integers(1, 20))
def test_batches_keep_the_order_and_their_limits(form, loads, texts, most):
    items = form.values(pa.array(texts, pa.large_string()))
    batches = list(map(loads, form.batches(items, most, 1000).to_pylist()))
    assert [text for batch in batches for text in batch] == texts
    assert all(0 < len(batch) <= most for batch in batches)
    assert all(sum(len(form.dumps(text)) for text in batch[:-1]) < 1000 for batch in batches)
